import { basename } from 'node:path'
import { renameDurably } from '#runtime/system/atomic-write'
import { type RunOptions, runOrFail } from '#runtime/system/programs'
import { DAY } from '#runtime/time'
import type { MemberSettings } from '#types/backup'
import type { RunLimits } from '../limits.ts'

/** A follower that is silent for this long is disconnected, and a follower gives up a silent active instance. */
export const SILENCE_SECONDS = 3
/** A timer cannot wait much longer. The receiver of the log is simply started again. */
export const RECEIVER_LIMIT_MS = 20 * DAY

/** Runs a task of software/stack/database/database.sh, and returns what it printed. */
export function runTask(settings: MemberSettings, task: string[], options: RunOptions): Promise<string> {
  const program = settings['database-program']
  if (!program) throw new Error('This release has no database that can stream.')
  return runOrFail(`${basename(program)} ${task[0]}`, [program, ...task], { capture: true, ...options })
}

/** Compresses the first of these files that exists. A receiver may rename its file at any time. */
export async function compressFile(names: [string, ...string[]], target: string, limits: RunLimits): Promise<void> {
  const temporary = `${target}.tmp`
  const script =
    'for name; do cat "$name" 2>/dev/null | zstd -q >"$0" && exec sync "$0"; done; cat "$1" >/dev/null; exit 1'
  await runOrFail('zstd', ['bash', '-o', 'pipefail', '-c', script, temporary, ...names], limits)
  await renameDurably(temporary, target)
}
