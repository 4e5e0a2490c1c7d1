import { randomInt } from 'node:crypto'
import { realpath, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import { UserError } from '#runtime/errors'
import { type FileOwner, readIfExists } from '#runtime/system/files'
import { asUser, isRoot } from '#runtime/system/privileges'
import { describeFailure, KILL_WITH_PARENT, type ProgramResult, runProgram } from '#runtime/system/programs'
import { MINUTE, SECOND } from '#runtime/time'
import { cleanEnvironment } from './environment.ts'
import { END_LIMIT_MS, endProcesses, type Process, processesOfUser, readProcessFile } from './processes.ts'

// systemd leaves this range unassigned. The ids need no passwd entry, so a node adds no account to the machine.
const FIRST_ID = 0x7000_0000
const LAST_ID = 0x7ffd_ffff
const KILL_ALL = 'kill -KILL -1'
const SIGNAL_LIMIT_MS = 5 * SECOND

/** Each instance gets a new user, so that nothing of a partition's last tenant can touch the next tenant. */
export function newPartitionUser(): FileOwner {
  const id = randomInt(FIRST_ID, LAST_ID)
  return { uid: id, gid: id }
}

/** Returns the nearest folder above a path that other users cannot pass, or undefined if they can reach the path. */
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

/** Returns why the partitions under this folder cannot each have a user, or undefined if they can. */
export async function isolationObstacle(directory: string): Promise<string | undefined> {
  if (!isRoot()) return 'slapstack does not run as root'
  if (!(await hasAllUserIds())) return 'this container has too few user ids'
  const closed = await closedFolderAbove(directory)
  return closed && `other users cannot pass ${closed} to reach ${directory}`
}

function requirePartitionUser({ uid }: FileOwner): void {
  if (uid < FIRST_ID) throw new Error(`${uid} is not the id of a partition's user`)
}

/** Runs a script as a partition's user, so that the kernel lets it reach only that instance's processes and files. */
function runAs(user: FileOwner, script: string, timeoutMs: number): Promise<ProgramResult> {
  requirePartitionUser(user)
  return runProgram(asUser(user, ['/bin/sh', '-c', script]), { timeoutMs, cwd: '/', env: cleanEnvironment('/') })
}

/**
 * Kills root's processes that are on their way into a user's sandbox, which a search for the user would miss. They have
 * the user's id in their command line. So do the keepers and the shells of `runProgram`, which stay root's.
 */
export function endEnteringProcesses({ uid }: FileOwner, keeper: string): Promise<void> {
  function isEntering({ pid }: Process): boolean {
    const words = readProcessFile(pid, 'cmdline')?.split('\0') ?? []
    const staysRoot = words.some((word) => word.startsWith(keeper) || word === KILL_WITH_PARENT)
    return words.includes(`--reuid=${uid}`) && !staysRoot && !words.includes(KILL_ALL)
  }
  return endProcesses(() => processesOfUser(0).filter(isEntering))
}

/**
 * Kills all the processes of a user, and returns only when none is left.
 *
 * Root kills and counts them, because the user's own processes can stop a helper that runs as that user. The helper is
 * needed too: its `kill -1` reaches a process that keeps changing its id, which a search of /proc can miss.
 */
export async function endProcessesOf(user: FileOwner): Promise<void> {
  requirePartitionUser(user)
  const deadline = performance.now() + END_LIMIT_MS
  for (;;) {
    await endProcesses(() => processesOfUser(user.uid))
    const outcome = await runAs(user, KILL_ALL, SIGNAL_LIMIT_MS)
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

/** Removes a user's temporary files, which nobody would own afterwards. Returns why some stay, if any do. */
export async function removeTemporaryFilesOf(user: FileOwner): Promise<string | undefined> {
  const own = `find /tmp /var/tmp /dev/shm -mindepth 1 -maxdepth 1 -ignore_readdir_race -uid ${user.uid}`
  const outcome = await runAs(user, `${own} -type d -exec chmod -Rf u+rwx {} +; ${own} -exec rm -rf {} +`, MINUTE)
  return outcome.failure && describeFailure(`Removing the temporary files of the user ${user.uid}`, outcome)
}
