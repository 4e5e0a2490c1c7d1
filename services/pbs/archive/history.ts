import { open } from 'node:fs/promises'
import { join } from 'node:path'
import type { Readable } from 'node:stream'
import { UserError } from '#runtime/errors'
import type { Retention } from '#runtime/formats/retention'
import type { HistoryEntry, Version } from '#types/backup'
import { type Archive, type ArchivedVersion, DELTA_FILE } from './archive.ts'
import { recordedChecksumOf } from './checksum-files.ts'
import { expiredVersions } from './retention.ts'

/** Lists the versions that another PBS can adopt, oldest first. */
export async function listHistory({ versions }: Archive, damage: Record<string, string>): Promise<HistoryEntry[]> {
  const entries: HistoryEntry[] = []
  for (const [index, { id, folder, version, hasDelta }] of versions.entries()) {
    if (!version || damage[id]) continue
    const base = versions[index + 1]?.id
    const checksum = hasDelta ? await recordedChecksumOf(join(folder, DELTA_FILE)) : undefined
    entries.push({ version, delta: base && checksum ? { base, checksum } : null })
  }
  return entries
}

export async function readDelta({ versions }: Archive, id: number): Promise<Readable> {
  const stored = versions.find((candidate) => candidate.id === id)
  if (!stored?.hasDelta)
    throw new UserError({ code: 'NO_BACKUP', status: 404, message: `It has no delta of backup ${id}.` })
  return (await open(join(stored.folder, DELTA_FILE))).createReadStream()
}

/** Returns what an archive should adopt, newest first: what precedes its versions in their history, and has not expired. */
export function versionsToAdopt(
  own: readonly (Pick<ArchivedVersion, 'id'> & { version: Version | undefined })[],
  offered: readonly HistoryEntry[],
  retention: Retention,
): HistoryEntry[] {
  const newest = own.findLast(({ version }) => version)?.version ?? offered.at(-1)?.version
  const oldestId = own[0]?.id ?? Number.POSITIVE_INFINITY
  const older = offered.filter(({ version }) => version.history === newest?.history && version.id < oldestId)
  const dated = [...older, ...own].map(({ version }) => ({ takenAt: version?.takenAt ?? '' }))
  return older.slice(expiredVersions(dated, retention).length).reverse()
}
