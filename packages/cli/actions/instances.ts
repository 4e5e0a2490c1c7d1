import { waitUntilWiped } from '#client/workflows/waiting'
import { paint } from '../terminal/output.ts'
import { listing } from '../terminal/tables.ts'
import { requireConsent, type Session } from './session.ts'

export async function listInstancesCommand({ master, flags, show }: Session<{ computer?: string }>): Promise<void> {
  const instances = await master.instances(flags.computer)
  const rows = instances.map((i) => [
    ...[i.guid, i.owner, i.service, i.title, i.computer ?? '-', i.state],
    paint(i.status, i.requested ? i.status : `${i.status}, no longer requested`),
  ])
  show(instances, listing(['GUID', 'OWNER', 'SERVICE', 'TITLE', 'COMPUTER', 'STATE', 'STATUS'], rows, 'No instances.'))
}

export async function renameInstanceCommand({ master, show }: Session, guid: string, title: string): Promise<void> {
  await master.renameInstance(guid, title)
  show({ guid, title }, `${guid} is now titled ${title}.`)
}

export async function bangInstanceCommand({ master, show }: Session, guid: string): Promise<void> {
  await master.bangInstance(guid)
  show({ guid }, `${guid} and those above it are being deployed again.`)
}

export async function replaceInstanceCommand({ master, show }: Session, guid: string): Promise<void> {
  await master.replaceInstance(guid)
  show(
    { guid },
    `A new instance takes the place of ${guid}. That keeps its data until "slapstack instance remove ${guid}".`,
  )
}

export async function removeInstanceCommand(session: Session, guid: string): Promise<void> {
  const { master, flags, patience, show } = session
  const instance = await master.instance(guid)
  await requireConsent(session, `the instance ${JSON.stringify(instance.title)} with all its data`)
  await master.removeInstance(guid)
  if (flags.wait) await waitUntilWiped(master, [instance], patience)
  show({ guid }, `${guid} is ${flags.wait ? '' : 'being '}destroyed.`)
}

export async function confirmInstanceCommand({ master, show }: Session, guid: string): Promise<void> {
  await master.confirmInstance(guid)
  show({ guid }, `${guid} goes on with the data that its partition holds now.`)
}
