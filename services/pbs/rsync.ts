import { rename } from 'node:fs/promises'
import type { MemberClient } from '#client/backup'
import { errorCode, isDiskFull, UserError } from '#runtime/errors'
import { exists } from '#runtime/files'
import { runOrFail } from '#runtime/programs'
import { removeTree } from '#runtime/remove-tree'
import type { Version } from '#types/backup'
import { STEP_LIMIT_MS } from '#types/resilience'
import { buildManifest, type Manifest } from './manifest.ts'

export const RSYNC_PATH = '/v1/rsync/'
/** What a backup keeps: folders, symbolic and hard links, modes, times and holes. */
export const EXACTLY = '-rlHptS'
/** Compares times to the nanosecond, or a change of the same size in the same second is missed. */
export const FINE_TIMES = '--modify-window=-1'

const IDLE_LIMIT_SECONDS = 600
const MANY_FILES = 1000
const SMALLEST_BLOCK = 2048
const LARGEST_BLOCK = 128 * 1024
const MOST_BLOCKS = 2 ** 19

/** Small blocks make small differences. But rsync holds about 60 bytes for each, so their number is capped. */
export function blockSizeFor(...versions: Version[]): string {
  const largest = Math.max(...versions.map((version) => version.largest))
  return `--block-size=${Math.min(LARGEST_BLOCK, Math.max(SMALLEST_BLOCK, Math.ceil(largest / MOST_BLOCKS)))}`
}

export interface Pull {
  from: MemberClient
  version: Version
  into: string
  /** An earlier version. Unchanged files are linked from it, and changed ones travel as differences to it. */
  basis: string | undefined
  basisDigest: string | undefined
  timeoutMs: number
  signal: AbortSignal
}

function partialOf({ into }: Pull): string {
  return `${into}.partial`
}

async function transfer(pull: Pull, extraOptions: string[]): Promise<void> {
  const { from, version, into, basis, timeoutMs, signal } = pull
  const partial = partialOf(pull)
  // What an interrupted transfer has brought is a second basis. rsync must not change it in place: it has hard links.
  if (await exists(into)) {
    await removeTree(partial)
    await rename(into, partial)
  }
  const options = [EXACTLY, FINE_TIMES, blockSizeFor(version), '--inplace', '--quiet', ...extraOptions]
  // Looking for holes takes a third of the time.
  if (!version.hasHoles) options.push('--no-sparse')
  for (const folder of [basis, partial]) if (folder && (await exists(folder))) options.push(`--link-dest=${folder}`)
  const connection = [
    ...[
      '--compress',
      '--compress-choice=zstd',
      '--compress-level=1',
      '--blocking-io',
      `--timeout=${IDLE_LIMIT_SECONDS}`,
    ],
    // The "remote shell" only joins rsync to the TLS stream on descriptor 3. Like ssh, it ends when the peer does,
    // or when either direction breaks.
    "--rsh=sh -c 'exec 4<&0; { cat || kill $$; } <&4 >&3 4<&- & exec cat <&3 4<&-'",
  ]
  const channel = await from.openStream(RSYNC_PATH + version.id, 'rsync', signal)
  try {
    const command = ['rsync', ...options, ...connection, 'peer::backup/', `${into}/`] as const
    await runOrFail('rsync', command, { channel, timeoutMs, signal })
  } finally {
    channel.destroy()
  }
}

/** One call for a whole tree, where an fsync for each file would take minutes. */
export async function flushFileSystem(path: string, signal?: AbortSignal): Promise<void> {
  await runOrFail('sync', ['sync', '--file-system', path], { timeoutMs: STEP_LIMIT_MS, signal })
}

async function linkBasis({ basis = '', into, timeoutMs, signal }: Pull): Promise<void> {
  await removeTree(into)
  await runOrFail('cp', ['cp', '--archive', '--link', basis, into], { timeoutMs, signal })
}

/** Of many files most are linked from the basis, so they can be read while rsync is still busy. */
async function readBasis({ basis, version, signal }: Pull): Promise<Manifest | undefined> {
  if (!basis || version.files < MANY_FILES) return undefined
  return buildManifest(basis, { signal }).catch(() => undefined)
}

async function transferAndCheck(pull: Pull): Promise<Manifest> {
  const { into, signal } = pull
  const basisRead = readBasis(pull)
  const isUnchanged = pull.basis && pull.basisDigest === pull.version.digest && (await exists(pull.basis))
  const quickly = (): Promise<void> => (isUnchanged ? linkBasis(pull) : transfer(pull, []))
  // The second try compares contents: the basis may be damaged, or a file may have changed with its time kept.
  for (const attempt of [quickly, () => transfer(pull, ['--checksum'])]) {
    await attempt()
    const [manifest] = await Promise.all([
      buildManifest(into, { signal, known: await basisRead }),
      flushFileSystem(into, signal),
    ])
    if (manifest.digest === pull.version.digest) return manifest
  }
  throw new UserError({
    code: 'VERIFICATION_FAILED',
    status: 409,
    message: `Backup ${pull.version.id} does not match its manifest, and was discarded: its files changed after the export.`,
    remedy: 'Make sure that only the exporter writes to the backup folder, then run a new backup.',
  })
}

/** Pulls a version into a new folder, and returns only if it matches its manifest and is on disk. */
export async function pullVerified(pull: Pull): Promise<Manifest> {
  try {
    const manifest = await transferAndCheck(pull)
    await removeTree(partialOf(pull))
    return manifest
  } catch (error) {
    const isWorthKeeping = !isDiskFull(error) && errorCode(error) !== 'VERIFICATION_FAILED'
    if (!isWorthKeeping) for (const folder of [pull.into, partialOf(pull)]) await removeTree(folder)
    throw error
  }
}
