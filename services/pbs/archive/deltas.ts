import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { runOrFail } from '#runtime/system/programs'
import type { RunLimits } from '../limits.ts'
import { PRESERVE_FLAGS } from '../transfer/rsync-options.ts'

// A delta is a compressed rsync batch. It rebuilds an older tree from a newer one, and links the files that they share.
// It compares times in whole seconds, so that it still works in a copy of the archive that has lost the fractions.

/** The batch passes through a pipe, since it can be as large as the tree. rsync writes a script beside it. */
const WRITE_DELTA_SCRIPT = `mkfifo batch && exec 5<>batch 6<batch
zstd -q -o "$0" <&6 5>&- &
rsync --only-write-batch=batch "$@" 5>&- 6<&- || exit
exec 5>&-
wait $!`

/** An rsync reads no batch of a later protocol than its own, and whoever restores by hand may have an older one. */
const PROTOCOL = '--protocol=31'

export interface DeltaSource {
  older: string
  newer: string
  options: string[]
}

/** Writes the delta into a new folder at `scratch`, and returns its path. */
export async function writeDelta(
  { older, newer, options }: DeltaSource,
  scratch: string,
  limits: RunLimits,
): Promise<string> {
  await mkdir(scratch, { recursive: true })
  const delta = join(scratch, 'delta.zst')
  const parameters = [
    PRESERVE_FLAGS,
    PROTOCOL,
    '--no-whole-file',
    ...options,
    `--link-dest=${newer}`,
    `${older}/`,
    'unused/',
  ]
  await runOrFail('rsync', ['nice', 'sh', '-c', WRITE_DELTA_SCRIPT, delta, ...parameters], { cwd: scratch, ...limits })
  return delta
}

/** The delta and the newer tree must both be intact: where a batch does not fit, rsync waits for ever. */
export async function applyDelta(delta: string, newer: string, into: string, limits: RunLimits): Promise<void> {
  const rsync = ['rsync', PRESERVE_FLAGS, '--info=name1', '--read-batch=-', `--link-dest=${newer}`, `${into}/`]
  // These messages show a misfit that no check has caught, such as lost times. rsync prints the second only while it
  // lists names.
  const hopeless = /^(\(No batched update|WARNING: .* failed verification)/m
  await runOrFail('rsync', ['sh', '-c', 'zstd -dcq "$0" | "$@"', delta, ...rsync], { ...limits, fatalOutput: hopeless })
}
