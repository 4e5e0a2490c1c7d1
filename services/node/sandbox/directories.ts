import { chmod, chown, mkdir } from 'node:fs/promises'
import type { FileOwner } from '#runtime/system/files'

/** Makes a folder for a partition's user. The parent must be the agent's, so that no partition can put a link here. */
export async function makeOwnedDirectory(path: string, owner: FileOwner | undefined): Promise<void> {
  await mkdir(path, { recursive: true, mode: 0o750 })
  if (owner) await chown(path, owner.uid, owner.gid)
  await chmod(path, 0o750)
}
