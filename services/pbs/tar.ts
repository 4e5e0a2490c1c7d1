import type { Readable, Writable } from 'node:stream'
import { runOrFail } from '#runtime/programs'
import { STEP_LIMIT_MS } from '#types/resilience'

/**
 * Status 1 says that a file's inode changed while tar read it. That happens whenever another version links to the file
 * or lets go of it. Its content never changes, and whoever unpacks it checks that.
 */
const TAR_OF_LINKED_FILES = 'tar "$@"; status=$?; [ $status -le 1 ] || exit $status'

/** Set-id bits are dropped, since whoever unpacks it may be root. */
export async function pack(folder: string, sink: Writable, signal: AbortSignal): Promise<void> {
  const options = ['--sparse', '--format=posix', '--mode=ug-s', '--owner=0', '--group=0', '--numeric-owner']
  const command = ['sh', '-c', TAR_OF_LINKED_FILES, 'sh', '--create', '--file=-', ...options, '.'] as const
  await runOrFail('tar', command, { cwd: folder, sink, signal, timeoutMs: STEP_LIMIT_MS })
}

export async function unpack(input: Readable, folder: string): Promise<void> {
  const command = ['tar', '--extract', '--file=-', '--same-permissions', '--no-same-owner'] as const
  await runOrFail('tar', command, { cwd: folder, input, timeoutMs: STEP_LIMIT_MS })
}
