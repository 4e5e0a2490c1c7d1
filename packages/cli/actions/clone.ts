import { chooseForClone } from '#client/workflows/backup-choice'
import { cloneService } from '#client/workflows/clone'
import { parsePairs } from '../parameters/pairs.ts'
import { warnOfParameters } from '../parameters/schema-warnings.ts'
import { describeService } from '../terminal/describe.ts'
import { backupsOf, type GroupFlags, noteWarnings } from './backups.ts'
import type { Session } from './session.ts'

interface CloneFlags extends GroupFlags {
  param?: string[]
  sla?: string[]
}

export async function cloneBackupCommand(
  session: Session<CloneFlags>,
  title: string,
  id: string,
  into: string,
): Promise<void> {
  const { master, flags, patience, show } = session
  const differences = {
    parameters: parsePairs('--param', flags.param),
    sla: flags.sla && parsePairs('--sla', flags.sla),
  }
  const backups = chooseForClone(await backupsOf(session, title), { title, id, group: flags.group })
  const { service, applied } = await cloneService(master, { title, backups, into, ...differences }, patience)
  noteWarnings(applied)
  await warnOfParameters(master, service, differences.parameters)
  show(service, describeService(service))
}
