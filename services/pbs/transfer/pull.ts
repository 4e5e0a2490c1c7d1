import { rename, unlink } from 'node:fs/promises'
import type { MemberClient } from '#client/apis/member'
import { errorCode, isDiskFull, UserError } from '#runtime/errors'
import { exists } from '#runtime/system/files'
import { runOrFail } from '#runtime/system/programs'
import { removeTree } from '#runtime/system/remove-tree'
import type { Version } from '#types/backup'
import { pathIn } from '../files/paths.ts'
import { buildManifest, type Manifest, matches } from '../manifest.ts'
import { flushFileSystem } from '../rsync.ts'
import { linkTree, removeSymbolicLinks, withSafeBases } from './basis.ts'
import { blockSizeFor, EXACTLY, FINE_TIMES, RSYNC_PATH } from './rsync-options.ts'

/** Without `--devices` and `--specials`, rsync makes no special file either, whatever its sender lists. */
const NO_SET_ID = '--chmod=ug-s'
const IDLE_LIMIT_SECONDS = 600
const MANY_FILES = 1000

export interface Pull {
  from: MemberClient
  version: Version
  into: string
  /** An earlier version. Unchanged files are linked from it, and changed ones travel as differences to it. */
  basis: string | undefined
  basisVersion: Version | undefined
  timeoutMs: number
  signal: AbortSignal
}

function partialOf({ into }: Pull): string {
  return `${into}.partial`
}

async function runRsync(pull: Pull, extraOptions: string[]): Promise<void> {
  const { from, version, into, timeoutMs, signal } = pull
  const options = [EXACTLY, FINE_TIMES, NO_SET_ID, blockSizeFor(version), '--inplace', '--quiet', ...extraOptions]
  // Looking for holes takes a third of the time.
  if (!version.hasHoles) options.push('--no-sparse')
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

function runWithBases(pull: Pull, use: '--link-dest' | '--copy-dest', options: string[]): Promise<void> {
  const folders = [...(pull.basis ? [pull.basis] : []), partialOf(pull)]
  return withSafeBases(folders, `${pull.into}.bases`, pull, (bases) =>
    runRsync(pull, [...options, ...bases.map((folder) => `${use}=${folder}`)]),
  )
}

async function transfer(pull: Pull, options: string[]): Promise<void> {
  // What an interrupted transfer has brought is a second basis. rsync must not change it in place: it has hard links.
  if (await exists(pull.into)) {
    await removeTree(partialOf(pull))
    await rename(pull.into, partialOf(pull))
  }
  await runWithBases(pull, '--link-dest', options)
}

/**
 * Two names that are one file in the basis stay one, though the sender has parted them. So all files with several
 * names are made anew, from their differences to the basis.
 */
async function renewHardLinks(pull: Pull, { hardLinks }: Manifest): Promise<void> {
  // Else the sender could now list a file behind one of them.
  await removeSymbolicLinks(pull.into, pull)
  for (const path of hardLinks.flat()) await unlink(pathIn(pull.into, path))
  await runWithBases(pull, '--copy-dest', ['--ignore-existing', '--ignore-times'])
}

/** Of many files most are linked from the basis, so they can be read while rsync is still busy. */
async function readBasis({ basis, version, signal }: Pull): Promise<Manifest | undefined> {
  if (!basis || version.files < MANY_FILES) return undefined
  return buildManifest(basis, { signal }).catch(() => undefined)
}

async function transferAndCheck(pull: Pull): Promise<Manifest> {
  const { version, into, basis, basisVersion, signal } = pull
  const basisRead = readBasis(pull)
  async function readAndFlush(): Promise<Manifest> {
    const reading = buildManifest(into, { signal, known: await basisRead })
    return (await Promise.all([reading, flushFileSystem(into, signal)]))[0]
  }
  const isUnchanged = basis && basisVersion && matches(version, basisVersion) && (await exists(basis))
  const quickly = (): Promise<void> => (isUnchanged ? linkTree(basis, into, pull) : transfer(pull, []))
  // The second try compares contents: the basis may be damaged, or a file may have changed with its time kept.
  for (const attempt of [quickly, () => transfer(pull, ['--checksum'])]) {
    await attempt()
    let manifest = await readAndFlush()
    if (manifest.digest === version.digest && !matches(version, manifest)) {
      await renewHardLinks(pull, manifest)
      manifest = await readAndFlush()
    }
    // A basis that an older slapstack has received may have set-id bits.
    if (matches(version, manifest) && manifest.setId.length === 0) return manifest
  }
  throw new UserError({
    code: 'VERIFICATION_FAILED',
    status: 409,
    message: `Backup ${version.id} does not match its manifest, and was discarded: its files changed after the export.`,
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
