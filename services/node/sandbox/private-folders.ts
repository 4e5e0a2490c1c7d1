import { chmod, lstat, mkdir, realpath } from 'node:fs/promises'
import { dirname, join, relative } from 'node:path'
import { writeAtomically } from '#runtime/system/atomic-write'
import { exists, readIfExists, unlessMissing } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'

const RESOLV_CONF = '/etc/resolv.conf'
const RESOLVED = '/run/systemd/resolve'

/** A path that a sandbox shows in place of the machine's. */
export interface BindMount {
  source: string
  target: string
}

export interface FolderPlaces {
  /** The partition's own folder on disk for what its sandbox needs. */
  disk: string
  /** The node's folder in the machine's shared memory, which a reboot empties. */
  sharedMemory: string
  partition: string
  /** What partitions must be able to read, even if it lies in one of the machine's temporary folders. */
  needed: string[]
}

/** Anybody can make a folder of this name in /dev/shm, so one that is not root's is not used. */
async function ensureRootsFolder(path: string): Promise<void> {
  const found = await unlessMissing(lstat(path))
  if (found && !(found.isDirectory() && found.uid === 0)) await removeTree(path)
  await mkdir(path, { recursive: true, mode: 0o700 })
}

async function makeTemporaryFolder(path: string): Promise<void> {
  await mkdir(path, { recursive: true })
  await chmod(path, 0o1777)
}

/** Returns the mounts that carry the needed paths into a private folder, which would otherwise hide them. */
async function carriedInto({ source, target }: BindMount, needed: string[]): Promise<BindMount[]> {
  const names = new Set(needed.map((path) => relative(target, path).split('/')[0] ?? ''))
  const mounts: BindMount[] = []
  for (const name of names) {
    if (name === '..' || name === '' || !(await unlessMissing(lstat(join(target, name))))?.isDirectory()) continue
    await ensureRootsFolder(join(source, name))
    mounts.push({ source: join(target, name), target: join(source, name) })
  }
  return mounts
}

/** Makes a partition's own temporary folders, and returns the mounts that put them in place, in their order. */
export async function makePrivateFolders({
  disk,
  sharedMemory,
  partition,
  needed,
}: FolderPlaces): Promise<BindMount[]> {
  const inMemory = join(sharedMemory, partition)
  // As on a machine of its own, a reboot empties /tmp and leaves /var/tmp alone.
  if (!(await exists(inMemory))) await removeTree(join(disk, 'tmp'))
  await ensureRootsFolder(sharedMemory)
  const folders = [
    { source: join(inMemory, 'lock'), target: '/run/lock' },
    { source: join(disk, 'var-tmp'), target: '/var/tmp' },
    { source: join(disk, 'tmp'), target: '/tmp' },
    { source: join(inMemory, 'shm'), target: '/dev/shm' },
  ]
  const mounts: BindMount[] = []
  for (const folder of folders) {
    if (!(await exists(folder.target))) continue
    await makeTemporaryFolder(folder.source)
    mounts.push(...(await carriedInto(folder, needed)), folder)
  }
  return mounts
}

function nameServersIn(text: string | undefined): string[] {
  return [...(text ?? '').matchAll(/^nameserver\s+(\S+)/gm)].map(([, address = '']) => address)
}

/** Returns whether the machine resolves names only through loopback, which a network namespace cannot reach. */
async function resolvesOnLoopback(file: string): Promise<boolean> {
  return nameServersIn(await readIfExists(file)).every((address) => /^(127\.|::1$)/.test(address))
}

/** Returns whether a partition with a network namespace has any name server. */
export async function hasReachableResolver(): Promise<boolean> {
  return !(await resolvesOnLoopback(RESOLV_CONF)) || !(await resolvesOnLoopback(join(RESOLVED, 'resolv.conf')))
}

/** Returns the mount that gives a partition the name servers behind systemd-resolved, where the machine uses that. */
export async function makeResolverMount(disk: string): Promise<BindMount[]> {
  const upstream = await readIfExists(join(RESOLVED, 'resolv.conf'))
  if (upstream === undefined || !(await resolvesOnLoopback(RESOLV_CONF))) return []
  const target = (await unlessMissing(realpath(RESOLV_CONF))) ?? RESOLV_CONF
  const folder = join(disk, 'resolve')
  const source = join(folder, 'stub-resolv.conf')
  await mkdir(folder, { recursive: true })
  await writeAtomically(source, upstream, { mode: 0o644 })
  // systemd-resolved replaces its file, and that would undo a mount on the file itself.
  return [
    target === join(RESOLVED, 'stub-resolv.conf') ? { source: folder, target: dirname(target) } : { source, target },
  ]
}
