import { mkdtemp, symlink } from 'node:fs/promises'
import { basename, join } from 'node:path'
import { parseMember } from '#client/apis/member'
import { withoutBrackets } from '#runtime/formats/hosts'
import { type RunOptions, runOrFail } from '#runtime/system/programs'
import { removeTree } from '#runtime/system/remove-tree'
import { MINUTE } from '#runtime/time'
import type { MemberSettings } from '#types/backup'
import { formatLsn, parseLsn, segmentName, segmentsFrom } from './segments.ts'

/** A follower that is silent for this long is disconnected, and a follower gives up a silent active instance. */
export const SILENCE_SECONDS = 3

/** Runs a task of software/stack/database/database.sh, and returns what it printed. */
export function runTask(settings: MemberSettings, task: string[], options: RunOptions): Promise<string> {
  const program = settings['database-program']
  if (!program) throw new Error('This release has no database that can stream.')
  return runOrFail(`${basename(program)} ${task[0]}`, [program, ...task], { capture: true, ...options })
}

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
