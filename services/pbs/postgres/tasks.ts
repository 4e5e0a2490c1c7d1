import { mkdtemp, symlink } from 'node:fs/promises'
import { join } from 'node:path'
import { parseMember } from '#client/apis/member'
import { withoutBrackets } from '#runtime/formats/hosts'
import { removeTree } from '#runtime/system/remove-tree'
import { MINUTE } from '#runtime/time'
import type { MemberSettings } from '#types/backup'
import { runTask, SILENCE_SECONDS } from '../streaming/tasks.ts'
import { formatLsn, parseLsn, segmentName, segmentsFrom } from './segments.ts'

/**
 * Returns libpq's connection string for the active instance. Both sides show their instance's certificate. Only a
 * connection that `isFollowing` carries the member's name, by which commits wait for it.
 */
export function connectionTo(
  settings: MemberSettings & { export: string },
  { isFollowing }: { isFollowing: boolean },
): string {
  const { guid, url } = parseMember(settings.export)
  const fields = {
    host: guid,
    hostaddr: withoutBrackets(new URL(url).hostname),
    port: settings['database-port'] ?? '',
    user: 'postgres',
    sslmode: 'verify-full',
    sslrootcert: settings['ca-file'],
    sslcert: settings['cert-file'],
    sslkey: settings['key-file'],
    connect_timeout: `${SILENCE_SECONDS}`,
    keepalives_idle: '10',
    keepalives_interval: '2',
    ...(isFollowing && { application_name: settings.guid, options: `-c wal_sender_timeout=${SILENCE_SECONDS}s` }),
  }
  return Object.entries(fields)
    .map(([key, value]) => `${key}='${value.replace(/['\\]/g, '\\$&')}'`)
    .join(' ')
}

export interface LastRecord {
  offset: number
  /** The time of the last commit among the records that were read, in ms since 1970 and rounded up. */
  committedAt: number | undefined
}

/** Finds the last whole record that a folder's segments hold at or after `from`, if there is one. */
export async function findLastRecord(
  settings: MemberSettings,
  folder: string,
  from: number,
  signal: AbortSignal,
): Promise<LastRecord | undefined> {
  const segments = await segmentsFrom(folder, from)
  // pg_waldump reads one timeline only, and no partial segment, so it is given links with names that it accepts.
  const scratch = await mkdtemp(join(settings['state-directory'], 'scan-'))
  try {
    const links: string[] = []
    for (const { path, start } of segments) {
      const link = join(scratch, segmentName({ timeline: 1, start }))
      await symlink(path, link)
      links.push(link)
    }
    const [first, last] = [links[0], links.at(-1)]
    if (!first || !last) return undefined
    const printed = await runTask(settings, ['last-record', formatLsn(from), first, last], {
      timeoutMs: MINUTE,
      signal,
    })
    const [lsn, commit] = printed.trim().split(' ')
    return lsn ? { offset: parseLsn(lsn), committedAt: commit ? Date.parse(commit) + 1 : undefined } : undefined
  } finally {
    await removeTree(scratch)
  }
}
