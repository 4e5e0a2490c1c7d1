import { cloneService } from '#client/procedures'
import { describeService } from '../describe.ts'
import { parsePairs } from '../pairs.ts'
import { warnOfParameters } from '../parameter-warnings.ts'
import { findVersion } from './backups.ts'
import type { Session } from './session.ts'

interface CloneFlags {
  param?: string[]
  sla?: string[]
}

export async function clone(session: Session<CloneFlags>, title: string, id: string, into: string): Promise<void> {
  const { master, flags, patience, show } = session
  const differences = {
    parameters: parsePairs('--param', flags.param),
    sla: flags.sla && parsePairs('--sla', flags.sla),
  }
  const version = await findVersion(session, title, id)
  const service = await cloneService(master, { title, id: version.id, into, ...differences }, patience)
  await warnOfParameters(master, service, differences.parameters)
  show(service, describeService(service))
}
