import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { runOrFail } from '#runtime/system/programs'
import { EXACTLY } from '../transfer/rsync-options.ts'

// A delta is an rsync batch, compressed. It makes an older tree from a newer one, and links the files that they share.
// It compares times in whole seconds, so that it still works in a copy of the archive that has lost the fractions.

export interface Limits {
  timeoutMs: number
  signal: AbortSignal
}

/** The batch passes through a pipe, since it can be as large as the tree. rsync writes a script beside it. */
const WRITE = `mkfifo batch && exec 5<>batch 6<batch
zstd -q -o "$0" <&6 5>&- &
rsync --only-write-batch=batch "$@" 5>&- 6<&- || exit
exec 5>&-
wait $!`

/** An rsync reads no batch of a later protocol than its own, and whoever restores by hand may have an older one. */
const PROTOCOL = '--protocol=31'

export interface Difference {
  older: string
  newer: string
  options: string[]
}

/** Returns the path of the delta, in a new folder at `scratch`. */
export async function writeDelta(
  { older, newer, options }: Difference,
  scratch: string,
  limits: Limits,
): Promise<string> {
  await mkdir(scratch, { recursive: true })
  const delta = join(scratch, 'delta.zst')
  const parameters = [EXACTLY, PROTOCOL, '--no-whole-file', ...options, `--link-dest=${newer}`, `${older}/`, 'unused/']
  await runOrFail('rsync', ['nice', 'sh', '-c', WRITE, delta, ...parameters], { cwd: scratch, ...limits })
  return delta
}

/** The delta and the newer tree must both be intact: where a batch does not fit, rsync waits for ever. */
export async function applyDelta(delta: string, newer: string, into: string, limits: Limits): Promise<void> {
  const rsync = ['rsync', EXACTLY, '--info=name1', '--read-batch=-', `--link-dest=${newer}`, `${into}/`]
  // For what no check has caught, such as lost times. rsync says the second only while it lists names.
  const hopeless = /^(\(No batched update|WARNING: .* failed verification)/m
  await runOrFail('rsync', ['sh', '-c', 'zstd -dcq "$0" | "$@"', delta, ...rsync], { ...limits, hopeless })
}
