import { waitForService } from '#client/workflows/waiting'
import { errorCode } from '#runtime/errors'
import type { ServiceView } from '#types/service'
import { describeEvents, describeService } from '../terminal/describe.ts'
import { paint } from '../terminal/output.ts'
import { listing } from '../terminal/tables.ts'
import { listDestroyed, showDestroyed } from './destroy.ts'
import type { Session } from './session.ts'

export async function showServiceCommand({ master, show }: Session, title: string): Promise<void> {
  const service = await master.service(title)
  show(service, describeService(service))
}

/** Shows a service that was just changed, after the wait if one was asked for, and also if that wait fails. */
export async function showChangedService(session: Session, changed: ServiceView): Promise<void> {
  const { master, flags, patience, show } = session
  if (changed.state === 'destroyed') return showDestroyed(session, changed)
  try {
    const service = flags.wait ? await waitForService(master, changed.title, patience) : changed
    show(service, describeService(service))
  } catch (error) {
    // If the master is gone by now, the first error is the one to tell.
    if (errorCode(error) !== 'NO_SERVICE') await showServiceCommand(session, changed.title).catch(() => undefined)
    throw error
  }
}

interface ListFlags {
  search?: string
  sites?: boolean
  everyone?: boolean
  destroyed?: boolean
}

export async function listServicesCommand(session: Session<ListFlags>): Promise<void> {
  const { master, flags, show } = session
  if (flags.destroyed) return listDestroyed(session)
  const { search, sites, everyone } = flags
  const services = await master.services({ search, shared: sites, everyone })
  const rows = services.map(({ owner, title, release, type, shared, state, status, domain }) => [
    ...(everyone ? [owner] : []),
    ...[title, release, shared ? `${type} (shared)` : type, state, paint(status), domain ?? ''],
  ])
  const header = [...(everyone ? ['OWNER'] : []), 'TITLE', 'RELEASE', 'TYPE', 'STATE', 'STATUS', 'DOMAIN']
  show(services, listing(header, rows, search || sites ? 'No service matches.' : 'You have no services.'))
}

export async function listEventsCommand(
  { master, flags, show }: Session<{ limit?: number }>,
  title: string,
): Promise<void> {
  const { guid } = await master.service(title)
  const { items } = await master.audit({ tree: guid, routine: true, limit: flags.limit })
  show(items.toReversed(), describeEvents(items.toReversed()))
}

export async function startServiceCommand(session: Session, title: string): Promise<void> {
  await showChangedService(session, await session.master.changeService(title, { state: 'started' }))
}

export async function stopServiceCommand(session: Session, title: string): Promise<void> {
  await showChangedService(session, await session.master.changeService(title, { state: 'stopped' }))
}

export async function upgradeServiceCommand(session: Session, title: string, release: string): Promise<void> {
  await showChangedService(session, await session.master.upgrade(title, release))
}

export async function renameServiceCommand(session: Session, title: string, newTitle: string): Promise<void> {
  await showChangedService(session, await session.master.changeService(title, { title: newTitle }))
}

export async function bangServiceCommand(session: Session, title: string): Promise<void> {
  await showChangedService(session, await session.master.bangService(title))
}

export async function openServiceCommand({ master, show }: Session, title: string): Promise<void> {
  show(await master.changeService(title, { open: true }), `${title} now hosts the shared instances of all users.`)
}

export async function closeServiceCommand({ master, show }: Session, title: string): Promise<void> {
  const service = await master.changeService(title, { open: false })
  show(service, `${title} takes no more shared instances of other users. Those that it has stay.`)
}
