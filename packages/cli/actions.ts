import { createInterface } from 'node:readline/promises'
import { borrow } from '#client/connection'
import type { MasterClient } from '#client/master'
import { errorCode, UserError } from '#runtime/errors'
import { SECOND } from '#runtime/time'
import type { ServiceView, State } from '#types/service'
import { connectToMaster, findClientFile, readClientFile } from './client-file.ts'
import { describeService, note, print, printJson, table } from './output.ts'
import { type Patience, takeBackup, waitForRelease, waitForService, waitUntilWiped } from './waiting.ts'

interface Flags {
  cfg?: string
  json?: boolean
  wait?: boolean
  timeout?: number
  yes?: boolean
  type?: string
  shared?: boolean
  state?: State
  param?: string[]
  paramFile?: string
  sla?: string[]
}

export interface Session {
  master: MasterClient
  flags: Flags
  patience: Patience
  show(value: unknown, text: string): void
}

export async function withSession(flags: Flags, work: (session: Session) => Promise<void>): Promise<void> {
  const settings = await readClientFile(await findClientFile(flags.cfg))
  const patience = { timeoutMs: (flags.timeout ?? 0) * SECOND, onProgress: note }
  const show = (value: unknown, text: string): void => (flags.json ? printJson(value) : print(text))
  await borrow(connectToMaster(settings), (master) => work({ master, flags, patience, show }))
}

export async function info({ master, show }: Session, title: string): Promise<void> {
  const service = await master.service(title)
  show(service, describeService(service))
}

/** Shows a service that was just changed, after the wait if one was asked for, and also if that wait fails. */
async function conclude(session: Session, changed: ServiceView): Promise<void> {
  const { master, flags, patience, show } = session
  if (changed.state === 'destroyed') {
    if (flags.wait) await waitUntilWiped(master, changed, patience)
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

export async function request(session: Session, title: string, release: string): Promise<void> {
  const { type, shared, state, param, paramFile, sla } = session.flags
  const { parsePairs, readParameterFile } = await import('./parameters.ts')
  const fromFile = paramFile === undefined ? {} : await readParameterFile(paramFile)
  const parameters = { ...fromFile, ...parsePairs('--param', param) }
  const wanted = { release, type, shared, state, parameters, sla: parsePairs('--sla', sla) }
  await conclude(session, await session.master.requestService(title, wanted))
}

export async function list({ master, show }: Session): Promise<void> {
  const services = await master.services()
  const rows = services.map((s) => [s.title, s.release, s.shared ? `${s.type} (shared)` : s.type, s.state, s.status])
  show(
    services,
    rows.length > 0 ? table([['TITLE', 'RELEASE', 'TYPE', 'STATE', 'STATUS'], ...rows]) : 'You have no services.',
  )
}

export async function start(session: Session, title: string): Promise<void> {
  await conclude(session, await session.master.changeState(title, { state: 'started' }))
}

export async function stop(session: Session, title: string): Promise<void> {
  await conclude(session, await session.master.changeState(title, { state: 'stopped' }))
}

async function confirm(question: string): Promise<boolean> {
  if (!process.stdin.isTTY) return false
  const terminal = createInterface({ input: process.stdin, output: process.stderr })
  try {
    return /^y(es)?$/i.test((await terminal.question(`${question} [y/N] `)).trim())
  } finally {
    terminal.close()
  }
}

export async function destroy(session: Session, title: string): Promise<void> {
  const { master, flags } = session
  await master.service(title)
  if (!flags.yes && !(await confirm(`Delete ${JSON.stringify(title)} with all its data and backups?`))) {
    throw new UserError({
      code: 'NOT_CONFIRMED',
      message: `Nothing was destroyed. Destroying ${JSON.stringify(title)} deletes all its data and backups.`,
      remedy: 'Add --yes to confirm.',
    })
  }
  await conclude(session, await master.destroyService(title))
}

export async function supply(
  { master, flags, patience, show }: Session,
  release: string,
  computer: string,
): Promise<void> {
  await master.supply(computer, release)
  if (flags.wait) await waitForRelease(master, computer, release, patience)
  const view = await master.computer(computer)
  const rows = view.releases.map((entry) => [entry.release, entry.status, entry.message])
  show(view, table([[`RELEASE ON ${computer}`, 'STATUS', ''], ...rows]))
}

export async function runBackup({ master, patience, show }: Session, title: string): Promise<void> {
  const version = await takeBackup(master, title, patience)
  show(
    version,
    `Backup ${version.id} (${version.files} files, ${version.bytes} bytes) is archived, and every standby has it.`,
  )
}

export async function listBackups({ master, show }: Session, title: string): Promise<void> {
  const { versions, standbys } = await master.backups(title)
  for (const { pbs, failure } of standbys) if (failure) note(`${pbs}: ${failure}`)
  const rows = versions.map(({ id, takenAt, files, bytes }) => [id, takenAt, files, bytes].map(String))
  show(
    versions,
    rows.length > 0 ? table([['ID', 'TAKEN AT', 'FILES', 'BYTES'], ...rows]) : 'No running PBS holds a backup of it.',
  )
}
