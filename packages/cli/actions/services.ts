import { errorCode } from '#runtime/errors'
import type { ServiceView, State } from '#types/service'
import { describeService, listing } from '../output.ts'
import { gatherParameters, parsePairs } from '../pairs.ts'
import { waitForService, waitUntilWiped } from '../waiting.ts'
import { requireConsent, type Session } from './session.ts'

interface RequestFlags {
  type?: string
  shared?: boolean
  state?: State
  param?: string[]
  paramFile?: string
  sla?: string[]
}

export async function info({ master, show }: Session, title: string): Promise<void> {
  const service = await master.service(title)
  show(service, describeService(service))
}

/** Shows a service that was just changed, after the wait if one was asked for, and also if that wait fails. */
async function conclude(session: Session, changed: ServiceView): Promise<void> {
  const { master, flags, patience, show } = session
  if (changed.state === 'destroyed') {
    if (flags.wait) await waitUntilWiped(master, changed.instances, patience)
    return show(changed, `${changed.title} is ${flags.wait ? '' : 'being '}destroyed.`)
  }
  try {
    const service = flags.wait ? await waitForService(master, changed.title, patience) : changed
    show(service, describeService(service))
  } catch (error) {
    // If the master is gone by now, the first error is the one to tell.
    if (errorCode(error) !== 'NO_SERVICE') await info(session, changed.title).catch(() => undefined)
    throw error
  }
}

export async function request(session: Session<RequestFlags>, title: string, release: string): Promise<void> {
  const { type, shared, state, param, paramFile, sla } = session.flags
  const parameters = await gatherParameters(param, paramFile)
  const wanted = { release, type, shared, state, parameters, sla: parsePairs('--sla', sla) }
  await conclude(session, await session.master.requestService(title, wanted))
}

/** Changes one parameter and keeps the others. */
export async function setParameter(
  { master }: Session,
  service: ServiceView,
  key: string,
  value: string,
): Promise<void> {
  const { title, release, type, shared, state, sla, parameters } = service
  await master.requestService(title, { release, type, shared, state, sla, parameters: { ...parameters, [key]: value } })
}

export async function list({ master, show }: Session): Promise<void> {
  const services = await master.services()
  const rows = services.map((s) => [s.title, s.release, s.shared ? `${s.type} (shared)` : s.type, s.state, s.status])
  show(services, listing(['TITLE', 'RELEASE', 'TYPE', 'STATE', 'STATUS'], rows, 'You have no services.'))
}

export async function start(session: Session, title: string): Promise<void> {
  await conclude(session, await session.master.changeService(title, { state: 'started' }))
}

export async function stop(session: Session, title: string): Promise<void> {
  await conclude(session, await session.master.changeService(title, { state: 'stopped' }))
}

export async function upgrade(session: Session, title: string, release: string): Promise<void> {
  await conclude(session, await session.master.upgrade(title, release))
}

export async function rename(session: Session, title: string, newTitle: string): Promise<void> {
  await conclude(session, await session.master.changeService(title, { title: newTitle }))
}

export async function bang(session: Session, title: string): Promise<void> {
  await conclude(session, await session.master.bangService(title))
}

export async function open({ master, show }: Session, title: string): Promise<void> {
  show(await master.changeService(title, { open: true }), `${title} now hosts the shared instances of all users.`)
}

export async function close({ master, show }: Session, title: string): Promise<void> {
  const service = await master.changeService(title, { open: false })
  show(service, `${title} takes no more shared instances of other users. Those that it has stay.`)
}

export async function destroy(session: Session, title: string): Promise<void> {
  await session.master.service(title)
  await requireConsent(session, `${JSON.stringify(title)} with all its data and backups`)
  await conclude(session, await session.master.destroyService(title))
}
