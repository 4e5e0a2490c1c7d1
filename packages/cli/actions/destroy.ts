import { waitUntilWiped } from '#client/workflows/waiting'
import { formatDate } from '#runtime/time'
import type { DestroyedServiceView, ServiceView } from '#types/service'
import { listing } from '../terminal/tables.ts'
import { requireConsent, type Session } from './session.ts'

function describeKept({ guid, keptUntil }: DestroyedServiceView): string[] {
  return [
    `Its backups stay until ${formatDate(Date.parse(keptUntil))}.`,
    `"slapstack backup clone ${guid} latest TITLE" brings it back, and "slapstack destroy --purge ${guid}" deletes them now.`,
  ]
}

export async function showDestroyed({ master, flags, patience, show }: Session, service: ServiceView): Promise<void> {
  const kept = service.groups.length > 0 ? await master.findDestroyedService(service.guid) : undefined
  if (flags.wait) await waitUntilWiped(master, service.instances, patience)
  const headline = `${service.title} is ${flags.wait ? '' : 'being '}destroyed.`
  show(
    { ...service, backupsKeptUntil: kept?.keptUntil ?? null },
    [headline, ...(kept ? describeKept(kept) : [])].join('\n'),
  )
}

async function purgeBackups(session: Session, destroyed: DestroyedServiceView): Promise<void> {
  const { master, flags, patience, show } = session
  await requireConsent(session, `the last backups of ${JSON.stringify(destroyed.title)}`)
  const purged = await master.purgeDestroyedService(destroyed.guid)
  if (flags.wait) await waitUntilWiped(master, purged.instances, patience)
  const { parameters: _parameters, ...shown } = purged
  show(shown, `The backups of ${purged.title} are ${flags.wait ? '' : 'being '}deleted.`)
}

export async function destroyServiceCommand(session: Session<{ purge?: boolean }>, title: string): Promise<void> {
  const { master, flags } = session
  const destroyed = flags.purge && !(await master.findService(title)) && (await master.findDestroyedService(title))
  if (destroyed) return purgeBackups(session, destroyed)
  const { groups } = await master.service(title)
  const backups = flags.purge ? ' and backups' : ', and its backups after 7 days'
  await requireConsent(session, `${JSON.stringify(title)} with all its data${groups.length > 0 ? backups : ''}`)
  await showDestroyed(session, await master.destroyService(title, { purge: flags.purge }))
}

export async function listDestroyed({ master, show }: Session): Promise<void> {
  const services = await master.destroyedServices()
  const rows = services.map(({ title, guid, release, destroyedAt, keptUntil }) => [
    title,
    guid,
    release,
    destroyedAt,
    keptUntil,
  ])
  const header = ['TITLE', 'GUID', 'RELEASE', 'DESTROYED AT', 'BACKUPS KEPT UNTIL']
  show(services, listing(header, rows, 'No backups of destroyed services are kept.'))
}
