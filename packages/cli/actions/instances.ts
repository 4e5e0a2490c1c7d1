import { waitForService, waitUntilWiped } from '#client/workflows/waiting'
import { paint } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import { type CommandContext, requireConsent } from './context.ts'

export async function listInstancesCommand({
  master,
  flags,
  show,
}: CommandContext<{ computer?: string }>): Promise<void> {
  const instances = await master.instances(flags.computer)
  const rows = instances.map((instance) => [
    instance.guid,
    instance.owner,
    instance.service,
    instance.title,
    instance.computer ?? '-',
    instance.state,
    paint(instance.status, instance.requested ? instance.status : `${instance.status}, no longer requested`),
  ])
  show(
    instances,
    tableOrMessage(['GUID', 'OWNER', 'SERVICE', 'TITLE', 'COMPUTER', 'STATE', 'STATUS'], rows, 'No instances.'),
  )
}

export async function renameInstanceCommand(
  { master, show }: CommandContext,
  guid: string,
  title: string,
): Promise<void> {
  await master.renameInstance(guid, title)
  show({ guid, title }, `${guid} is now titled ${title}.`)
}

export async function bangInstanceCommand({ master, show }: CommandContext, guid: string): Promise<void> {
  await master.bangInstance(guid)
  show({ guid }, `${guid} and those above it are being deployed again.`)
}

export async function replaceInstanceCommand({ master, show }: CommandContext, guid: string): Promise<void> {
  await master.replaceInstance(guid)
  show(
    { guid },
    `A new instance takes the place of ${guid}. That keeps its data until "slapstack instance remove ${guid}".`,
  )
}

export async function moveInstanceCommand(
  { master, flags, waitOptions, show }: CommandContext<{ to?: string }>,
  guid: string,
): Promise<void> {
  const moved = await master.moveInstance(guid, flags.to)
  const settled = flags.wait ? await waitForService(master.as(moved.owner), moved.service, waitOptions) : undefined
  const instance = { ...moved, ...settled?.instances.find((one) => one.guid === moved.guid) }
  show(instance, `${guid} ${flags.wait ? 'has moved' : 'is moving'} to ${instance.computer ?? 'another computer'}.`)
}

export async function removeInstanceCommand(context: CommandContext, guid: string): Promise<void> {
  const { master, flags, waitOptions, show } = context
  const instance = await master.instance(guid)
  await requireConsent(context, `the instance ${JSON.stringify(instance.title)} with all its data`)
  await master.removeInstance(guid)
  if (flags.wait) await waitUntilWiped(master, [instance], waitOptions)
  show({ guid }, `${guid} is ${flags.wait ? '' : 'being '}destroyed.`)
}

export async function confirmInstanceCommand({ master, show }: CommandContext, guid: string): Promise<void> {
  await master.confirmInstance(guid)
  show({ guid }, `${guid} goes on with the data that its partition holds now.`)
}
