import { randomInt } from 'node:crypto'
import { realpath, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import { UserError } from '#runtime/errors'
import { type Owner, readIfExists } from '#runtime/system/files'
import { asUser, describeFailure, isRoot, type Outcome, runProgram } from '#runtime/system/programs'
import { MINUTE, SECOND } from '#runtime/time'
import { cleanEnvironment } from './environment.ts'
import { END_LIMIT_MS, endProcesses, processesOfUser } from './processes.ts'

// systemd leaves this range unassigned. The ids need no passwd entry, so a node adds no account to the machine.
const FIRST_ID = 0x7000_0000
const LAST_ID = 0x7ffd_ffff
const SIGNAL_LIMIT_MS = 5 * SECOND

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

function requirePartitionUser({ uid }: Owner): void {
  if (uid < FIRST_ID) throw new Error(`${uid} is not the id of a partition's user`)
}

/** As that user, so the kernel lets it reach that instance's processes and files, and no others. */
function runAs(user: Owner, script: string, timeoutMs: number): Promise<Outcome> {
  requirePartitionUser(user)
  return runProgram(asUser(user, ['/bin/sh', '-c', script]), { timeoutMs, cwd: '/', env: cleanEnvironment('/') })
}

/**
 * Returns only when none is left. Root ends and counts them, since the user's own processes can stop a helper. The
 * helper is needed too: its one signal reaches a process that keeps changing its id, which a search of /proc can miss.
 */
export async function endProcessesOf(user: Owner): Promise<void> {
  requirePartitionUser(user)
  const deadline = performance.now() + END_LIMIT_MS
  for (;;) {
    await endProcesses(() => processesOfUser(user.uid))
    const outcome = await runAs(user, 'kill -KILL -1', SIGNAL_LIMIT_MS)
    if (!outcome.failure) return endProcesses(() => processesOfUser(user.uid))
    if (performance.now() > deadline) {
      throw new UserError({
        code: 'PROCESSES_REMAIN',
        message: describeFailure(`Ending the processes of the user ${user.uid}`, outcome),
        remedy: 'Some may still run. If this lasts, restart this computer.',
      })
    }
  }
}

/** Its id is never used again, so nobody else would remove them. Returns why some stay, if any do. */
export async function removeTemporaryFilesOf(user: Owner): Promise<string | undefined> {
  const own = `find /tmp /var/tmp /dev/shm -mindepth 1 -maxdepth 1 -ignore_readdir_race -uid ${user.uid}`
  const outcome = await runAs(user, `${own} -type d -exec chmod -Rf u+rwx {} +; ${own} -exec rm -rf {} +`, MINUTE)
  return outcome.failure && describeFailure(`Removing the temporary files of the user ${user.uid}`, outcome)
}
