import { join } from 'node:path'
import type { Duplex } from 'node:stream'
import { type MemberClient, STEP_LIMIT_MS } from '#client/backup'
import { UserError } from '#runtime/errors'
import { exists, writeAtomically } from '#runtime/files'
import { runOrFail } from '#runtime/programs'
import { removeTree } from '#runtime/remove-tree'
import type { Version } from '#types/backup'
import { buildManifest, type Manifest } from './manifest.ts'

export const RSYNC_PATH = '/v1/rsync/'
const IDLE_LIMIT_SECONDS = 600

/** One read-only module. The options that follow links are refused, since they would reach outside it. */
function daemonConfig(): string {
  const asRoot = process.getuid?.() === 0 ? 'uid = 0\ngid = 0\n' : ''
  return `${asRoot}use chroot = false
munge symlinks = false
reverse lookup = false
log file = /dev/null
timeout = ${IDLE_LIMIT_SECONDS}
refuse options = copy-links copy-unsafe-links copy-dirlinks

[backup]
path = .
read only = true
`
}

export interface Offer {
  directory: string
  stateDirectory: string
  signal: AbortSignal
}

/** Serves a folder to the one peer at the other end of the stream. */
export async function serveDirectory(channel: Duplex, { directory, stateDirectory, signal }: Offer): Promise<void> {
  const config = join(stateDirectory, 'rsyncd.conf')
  await writeAtomically(config, daemonConfig())
  const script = 'exec rsync --server --daemon --config="$0" . <&3 >&3'
  await runOrFail('rsync', ['sh', '-c', script, config], { channel, cwd: directory, timeoutMs: STEP_LIMIT_MS, signal })
}

export interface Pull {
  from: MemberClient
  version: Version
  into: string
  /** An earlier version. Unchanged files are linked from it, and changed ones travel as differences to it. */
  basis: string | undefined
  signal: AbortSignal
}

async function transfer({ from, version, into, basis, signal }: Pull, extraOptions: string[]): Promise<void> {
  await removeTree(into)
  const linking = basis && (await exists(basis)) ? [`--link-dest=${basis}`] : []
  const channel = await from.openStream(RSYNC_PATH + version.id, 'rsync', signal)
  const options = [
    ...['--recursive', '--links', '--perms', '--times', '--sparse', '--quiet', '--blocking-io'],
    ...['--compress', '--compress-choice=zstd', '--block-size=2048', `--timeout=${IDLE_LIMIT_SECONDS}`],
    // Compare times to the nanosecond, or a change of the same size in the same second is missed.
    '--modify-window=-1',
    // The "remote shell" only joins rsync to the TLS stream on descriptor 3. Like ssh, it ends when the peer does.
    "--rsh=sh -c 'exec 4<&0; cat <&4 >&3 & exec cat <&3'",
  ]
  try {
    const command = ['rsync', ...options, ...linking, ...extraOptions, 'peer::backup/', `${into}/`] as const
    await runOrFail('rsync', command, { channel, timeoutMs: STEP_LIMIT_MS, signal })
  } finally {
    channel.destroy()
  }
}

/** One call for a whole tree, where an fsync for each file would take minutes. */
export async function flushFileSystem(path: string, signal: AbortSignal): Promise<void> {
  await runOrFail('sync', ['sync', '--file-system', path], { timeoutMs: STEP_LIMIT_MS, signal })
}

/** Pulls a version into a new folder, and returns only if it matches its manifest and is on disk. */
export async function pullVerified(pull: Pull): Promise<Manifest> {
  // The second try compares contents: the basis may be damaged, or a file may have changed with its time kept.
  for (const extraOptions of [[], ['--checksum']]) {
    await transfer(pull, extraOptions)
    const manifest = await buildManifest(pull.into)
    if (manifest.digest !== pull.version.digest) continue
    await flushFileSystem(pull.into, pull.signal)
    return manifest
  }
  await removeTree(pull.into)
  throw new UserError({
    code: 'VERIFICATION_FAILED',
    status: 409,
    message: `Backup ${pull.version.id} does not match its manifest, and was discarded: its files changed after the export.`,
    remedy: 'Make sure that only the exporter writes to the backup folder, then run a new backup.',
  })
}
