import { keepsBackups } from '#client/workflows/backup-choice'
import { waitUntilWiped } from '#client/workflows/waiting'
import { formatDate } from '#runtime/time'
import type { DestroyedServiceView, ServiceView } from '#types/service'
import { tableOrMessage } from '../terminal/tables.ts'
import { type CommandContext, requireConsent } from './context.ts'
import { noteDependants } from './links.ts'

function describeKept({ guid, keptUntil }: DestroyedServiceView): string[] {
  return [
    `Its backups stay until ${formatDate(Date.parse(keptUntil))}.`,
    `"slapstack backup clone ${guid} latest TITLE" brings it back, and "slapstack destroy --purge ${guid}" deletes them now.`,
  ]
}

export async function showDestroyed(
  { master, flags, waitOptions, show }: CommandContext,
  service: ServiceView,
): Promise<void> {
  const destroyed = service.groups.length > 0 ? await master.findDestroyedService(service.guid) : undefined
  const kept = destroyed?.instances.length ? destroyed : undefined
  if (flags.wait) await waitUntilWiped(master, service.instances, waitOptions)
  const headline = `${service.title} is ${flags.wait ? '' : 'being '}destroyed.`
  show(
    { ...service, backupsKeptUntil: kept?.keptUntil ?? null },
    [headline, ...(kept ? describeKept(kept) : [])].join('\n'),
  )
}

async function purgeBackups(context: CommandContext, destroyed: DestroyedServiceView): Promise<void> {
  const { master, flags, waitOptions, show } = context
  await requireConsent(context, `the last backups of ${JSON.stringify(destroyed.title)}`)
  const purged = await master.purgeDestroyedService(destroyed.guid)
  if (flags.wait) await waitUntilWiped(master, purged.instances, waitOptions)
  const { parameters: _parameters, ...shown } = purged
  show(shown, `The backups of ${purged.title} are ${flags.wait ? '' : 'being '}deleted.`)
}

export async function destroyServiceCommand(
  context: CommandContext<{ purge?: boolean }>,
  title: string,
): Promise<void> {
  const { master, flags } = context
  const destroyed = flags.purge && !(await master.findService(title)) && (await master.findDestroyedService(title))
  if (destroyed) return purgeBackups(context, destroyed)
  const service = await master.service(title)
  await noteDependants(context, service)
  const backups = flags.purge ? ' and backups' : ', and its backups after 7 days'
  await requireConsent(context, `${JSON.stringify(title)} with all its data${keepsBackups(service) ? backups : ''}`)
  await showDestroyed(context, await master.destroyService(title, { purge: flags.purge }))
}

export async function listDestroyedCommand({ master, show }: CommandContext): Promise<void> {
  const services = await master.destroyedServices()
  const rows = services.map(({ title, guid, release, destroyedAt, keptUntil }) => [
    title,
    guid,
    release,
    destroyedAt,
    keptUntil,
  ])
  const header = ['TITLE', 'GUID', 'RELEASE', 'DESTROYED AT', 'BACKUPS KEPT UNTIL']
  show(services, tableOrMessage(header, rows, 'No backups of destroyed services are kept.'))
}
