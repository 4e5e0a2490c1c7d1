import { randomInt } from 'node:crypto'
import { realpath, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import { type Owner, readIfExists } from '#runtime/files'
import { asUser, isRoot, runProgram } from '#runtime/programs'
import { MINUTE } from '#runtime/time'

// systemd leaves this range unassigned. The ids need no passwd entry, so a node adds no account to the machine.
const FIRST_ID = 0x7000_0000
const LAST_ID = 0x7ffd_ffff

/** A new user for each instance, so that nothing of a partition's last tenant can touch the next one. */
export function newPartitionUser(): Owner {
  const id = randomInt(FIRST_ID, LAST_ID)
  return { uid: id, gid: id }
}

/** The first folder on the way to a path that other users cannot pass. */
export async function closedFolderAbove(path: string): Promise<string | undefined> {
  for (const start of new Set([path, await realpath(path)])) {
    for (let folder = dirname(start); folder !== '/'; folder = dirname(folder)) {
      if (((await stat(folder)).mode & 0o001) === 0) return folder
    }
  }
  return undefined
}

async function hasAllUserIds(): Promise<boolean> {
  const map = await readIfExists('/proc/self/uid_map')
  return map === undefined || /^\s*0\s+0\s+4294967295\s*$/.test(map)
}

/** Why the partitions under this folder cannot each have a user, or undefined if they can. */
export async function isolationObstacle(directory: string): Promise<string | undefined> {
  if (!isRoot()) return 'slapstack does not run as root'
  if (!(await hasAllUserIds())) return 'this container has too few user ids'
  const closed = await closedFolderAbove(directory)
  return closed && `other users cannot pass ${closed} to reach ${directory}`
}

/** As that user, so the kernel lets it reach that instance's processes and files, and no others. */
async function runAs(user: Owner, script: string): Promise<void> {
  if (user.uid < FIRST_ID) throw new Error(`${user.uid} is not the id of a partition's user`)
  await runProgram(asUser(user, ['/bin/sh', '-c', script]), { timeoutMs: MINUTE, cwd: '/' })
}

export function endProcessesOf(user: Owner): Promise<void> {
  return runAs(user, 'kill -KILL -1')
}

/** Its id is never used again, so nobody else would remove them. */
export function removeTemporaryFilesOf(user: Owner): Promise<void> {
  return runAs(user, `find /tmp /var/tmp /dev/shm -mindepth 1 -maxdepth 1 -uid ${user.uid} -exec rm -rf {} +`)
}
