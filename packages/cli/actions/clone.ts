import type { MasterClient } from '#client/master'
import { UserError } from '#runtime/errors'
import { CLONING_KEY, PBS_TYPE } from '#types/backup'
import type { ServiceView } from '#types/service'
import { describeService, note } from '../output.ts'
import { parsePairs } from '../pairs.ts'
import { type Obstacle, waitForService, waitUntilClear } from '../waiting.ts'
import { findVersion } from './backups.ts'
import type { Session } from './session.ts'

interface CloneFlags {
  param?: string[]
  sla?: string[]
}

function firstMemberObstacle({ instances: [root, ...members] }: ServiceView): Obstacle {
  const first = members.find(({ title, type }) => type !== PBS_TYPE && title.endsWith('0'))
  const unsettled = root?.status === 'error' ? root : (first ?? root)
  if (!unsettled || (unsettled === first && first.status === 'ok')) return undefined
  return { reason: `${unsettled.title}: ${unsettled.message}`, failing: unsettled.status === 'error' }
}

/** A clone that was interrupted can be taken up again. */
async function requireFreeTitle(master: MasterClient, title: string): Promise<void> {
  const existing = await master.findService(title)
  if (!existing || existing.parameters[CLONING_KEY]) return
  throw new UserError({
    code: 'TITLE_TAKEN',
    message: `You already have a service titled ${JSON.stringify(title)}. Nothing was changed.`,
    remedy: 'Give the clone a new title.',
  })
}

/** The new service's first member starts as an import. Once that has applied the backup, it becomes the export. */
export async function clone(session: Session<CloneFlags>, title: string, id: string, into: string): Promise<void> {
  const { master, flags, patience, show } = session
  const { release, type, ...source } = await master.service(title)
  const version = await findVersion(session, title, id)
  await requireFreeTitle(master, into)
  const parameters = { ...source.parameters, ...parsePairs('--param', flags.param) }
  const wanted = { release, type, sla: flags.sla ? parsePairs('--sla', flags.sla) : source.sla }

  await master.requestService(into, { ...wanted, parameters: { ...parameters, [CLONING_KEY]: 'true' } })
  await waitUntilClear(async () => firstMemberObstacle(await master.service(into)), patience)
  note(`Importing backup ${version.id} into ${into}. If this is interrupted, run the same command again.`)
  await master.cloneBackup(title, version.id, into)
  await master.requestService(into, { ...wanted, parameters })
  const service = await waitForService(master, into, patience)
  show(service, describeService(service))
}
