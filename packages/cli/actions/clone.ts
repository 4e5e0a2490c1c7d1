import { chooseForClone } from '#client/workflows/backup-choice'
import { cloneService } from '#client/workflows/clone'
import { parsePairs } from '../parameters/pairs.ts'
import { warnOfParameters } from '../parameters/schema-warnings.ts'
import { describeService } from '../terminal/describe.ts'
import { backupsOf, noteWarnings, type ReplicaGroupFlags } from './backups.ts'
import type { CommandContext } from './context.ts'

interface CloneFlags extends ReplicaGroupFlags {
  param?: string[]
  sla?: string[]
}

export async function cloneBackupCommand(
  context: CommandContext<CloneFlags>,
  title: string,
  id: string,
  into: string,
): Promise<void> {
  const { master, flags, waitOptions, show } = context
  const differences = {
    parameters: parsePairs('--param', flags.param),
    sla: flags.sla && parsePairs('--sla', flags.sla),
  }
  const backups = chooseForClone(await backupsOf(context, title), { title, id, group: flags.group })
  const { service, applied } = await cloneService(master, { title, backups, into, ...differences }, waitOptions)
  noteWarnings(applied)
  await warnOfParameters(master, service, differences.parameters)
  show(service, describeService(service))
}
