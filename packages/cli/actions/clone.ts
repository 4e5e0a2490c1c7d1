import { chooseForClone } from '#client/workflows/backup-choice'
import { parsePairs } from '../parameters/pairs.ts'
import { warnOfParameters } from '../parameters/schema-warnings.ts'
import { describeService } from '../terminal/describe.ts'
import { note } from '../terminal/output.ts'
import { backupsOf, noteWarnings, type ReplicaGroupFlags } from './backups.ts'
import type { CommandContext } from './context.ts'
import { followJob } from './jobs.ts'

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
  const { master, flags, show } = context
  const differences = {
    parameters: parsePairs('--param', flags.param),
    sla: flags.sla && parsePairs('--sla', flags.sla),
  }
  const listed = await backupsOf(context, title)
  const backups = chooseForClone(listed, { title, id, group: flags.group })
  const until = id === 'latest' && listed.spans?.at(-1)?.until
  if (until) note(`"latest" is the newest dump. To get the commits since then too, give the time ${until} instead.`)
  const { result } = await followJob(context, await master.startClone({ title, backups, into, ...differences }))
  noteWarnings(result.applied ?? [])
  const service = await master.service(into)
  await warnOfParameters(master, service, differences.parameters)
  show(service, describeService(service))
}
