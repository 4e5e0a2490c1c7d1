import { runOrFail, runProgram } from '#runtime/system/programs'
import { HOUR, MINUTE } from '#runtime/time'
import { toolEnvironment } from '../network/tools.ts'

/** These options of a mount show that it enforces quotas for users: those of ext4, and those of XFS. */
const USER_QUOTAS = /^(quota|usrquota|usrjquota=.+|uquota)$/

/** Returns the mount point that holds a folder, if its file system has quotas for users. */
export async function findQuotaMount(folder: string): Promise<string | undefined> {
  const command = ['findmnt', '--json', '--output', 'TARGET,OPTIONS', '--target', folder] as const
  const { failure, output } = await runProgram(command, { timeoutMs: MINUTE, capture: true })
  const mount: { target: string; options: string } | undefined = failure
    ? undefined
    : JSON.parse(output).filesystems.at(-1)
  return mount?.options.split(',').some((option) => USER_QUOTAS.test(option)) ? mount.target : undefined
}

/** Each instance has a user of its own, so that user's quota is the instance's. */
export async function setQuota(mount: string, uid: number, bytes: number | undefined): Promise<void> {
  const kibibytes = `${Math.ceil((bytes ?? 0) / 1024)}`
  const command = ['setquota', '--user', `${uid}`, '0', kibibytes, '0', '0', mount] as const
  await runOrFail('Setting the limit on disk', command, { timeoutMs: MINUTE, env: toolEnvironment() })
}

/** Returns the bytes that these folders take, or undefined if they cannot be measured. It follows no link. */
export async function measureFolders(folders: string[], signal: AbortSignal): Promise<number | undefined> {
  const command = ['nice', 'du', '--summarize', '--total', '--one-file-system', '--block-size=1', ...folders] as const
  // A file that is deleted meanwhile makes du fail, and the total is still right.
  const { output } = await runProgram(command, { timeoutMs: HOUR, capture: true, env: toolEnvironment(), signal })
  const [, total] = /^(\d+)\ttotal$/m.exec(output) ?? []
  return total === undefined ? undefined : Number(total)
}
