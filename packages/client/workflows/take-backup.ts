import { UserError } from '#runtime/errors'
import { SECOND } from '#runtime/time'
import type { GroupVersion, Standby } from '#types/backup'
import { isPbs } from '#types/resilience'
import type { UserApi } from '../apis/user-api.ts'
import { type PendingReason, pollUntilDone, type WaitOptions } from './waiting.ts'

/** A timer cannot wait longer than this. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1

/**
 * Returns a reason to wait while an active instance is being deployed, because its export may not listen yet. A PBS that
 * is not deployed is a reason too, because the wait for the standbys would miss it.
 */
async function undeployedMember(master: UserApi, title: string, signal: AbortSignal): Promise<PendingReason> {
  const { instances: all, groups, state } = await master.service(title)
  const instances = all.filter(({ requested }) => requested)
  const unsettled = instances.filter(({ status }) => status === 'pending')
  const [pending] = unsettled
  if (!pending || state !== 'started') return undefined
  const exporter = unsettled.find(({ guid }) => groups.some(({ active }) => active === guid))
  if (exporter) return { reason: `${exporter.title}: ${exporter.message}` }
  const { standbys } = await master.backups(title, undefined, signal)
  const declared = groups.flatMap((group) => group.standbys.map(({ pbs }) => pbs))
  const servers = instances.filter((instance) => isPbs(instance, declared))
  const complete = standbys.length >= servers.length && instances.length > 1
  return complete ? undefined : { reason: `${pending.title}: ${pending.message}` }
}

function laggingStandby({ id, group }: GroupVersion, all: readonly Standby[]): PendingReason {
  const standbys = all.filter((standby) => standby.group === group)
  if (standbys.length === 0) {
    throw new UserError({
      code: 'NO_STANDBY',
      message: `Backup ${id} was exported, but the service has no running PBS to keep it.`,
      remedy: 'Request it with a resilient-clone-number of 1 or more.',
    })
  }
  const behind = standbys.find(({ applied }) => applied < id)
  const reason = behind?.failure ?? `Waiting for its import to apply backup ${id}.`
  return behind && { reason: `${behind.pbs}: ${reason}`, failing: behind.failure !== null }
}

async function backUp(
  master: UserApi,
  { title, group, signal }: { title: string; group: string | undefined; signal: AbortSignal },
  waitOptions: WaitOptions,
): Promise<GroupVersion[]> {
  await pollUntilDone(() => undeployedMember(master, title, signal), waitOptions)
  waitOptions.onWait?.('Exporting.')
  const { groups } = await master.service(title)
  // If the service has no group, the call is made without one, and the master's refusal says why.
  const names = group !== undefined || groups.length === 0 ? [group] : groups.map(({ name }) => name)
  const versions = await Promise.all(names.map((name) => master.runBackup(title, name, signal)))
  await pollUntilDone(async () => {
    signal.throwIfAborted()
    const { standbys } = await master.backups(title, group, signal)
    const pendingReasons = versions.map((version) => laggingStandby(version, standbys))
    return pendingReasons.find((pending) => pending?.failing) ?? pendingReasons.find(Boolean)
  }, waitOptions)
  return versions
}

/**
 * Exports each replica group, or the named one, and waits until every standby has applied the result. The time-out is
 * for all of that together.
 */
export async function takeBackup(
  master: UserApi,
  title: string,
  waitOptions: WaitOptions,
  group?: string,
): Promise<GroupVersion[]> {
  const signal = AbortSignal.timeout(Math.min(Math.ceil(waitOptions.timeoutMs), MAX_TIMEOUT_MS))
  let lastReason = ''
  function onWait(reason: string): void {
    if (!signal.aborted) lastReason = reason
    waitOptions.onWait?.(reason)
  }
  try {
    return await backUp(master, { title, group, signal }, { ...waitOptions, onWait })
  } catch (cause) {
    if (!signal.aborted) throw cause
    const message = `Not ready after ${waitOptions.timeoutMs / SECOND} s. ${lastReason}`.trim()
    const remedy = 'An export that has begun goes on, and "slapstack backup list" then shows it.'
    throw new UserError({ code: 'NOT_READY', message, remedy, cause })
  }
}
