import { describeError, errorCode, UserError } from '#runtime/errors'
import { SECOND, sleep } from '#runtime/time'
import type { GroupView } from '#types/failover'
import type { InstanceView, ServiceView } from '#types/service'
import type { UserApi } from '../apis/user-api.ts'
import { isUnreachable } from '../transport/refusals.ts'

/** Says why a wait goes on, and is undefined once the wait is over. `failing` means that the reason is an error. */
export type PendingReason = { reason: string; failing?: boolean } | undefined

export interface WaitOptions {
  timeoutMs: number
  /** This function is told why the wait goes on, once the reason has stayed the same for a few seconds. */
  onProgress?: (reason: string) => void
  /** This function is told the reason at every poll, for a display that replaces its text. */
  onWait?: (reason: string) => void
}

const POLL_MS = 100
const REPORT_AFTER_MS = 5 * SECOND
/** The cluster retries by itself, so a failure ends a wait only when it has stayed the same for this long. */
const FAIL_AFTER_MS = 5 * SECOND

async function checkDespiteOutage(check: () => Promise<PendingReason>): Promise<PendingReason> {
  try {
    return await check()
  } catch (error) {
    if (isUnreachable(error)) return { reason: describeError(error) }
    throw error
  }
}

/** Polls until the check returns undefined. Throws FAILED for a lasting failure, and NOT_READY when the time is up. */
export async function pollUntilDone(
  check: () => Promise<PendingReason>,
  { timeoutMs, onProgress, onWait }: WaitOptions,
): Promise<void> {
  const start = performance.now()
  let last = { reason: '', since: start, isReported: false }
  for (;;) {
    const pending = await checkDespiteOutage(check)
    if (!pending) return
    const now = performance.now()
    const { reason, failing } = pending
    if (reason !== last.reason) last = { reason, since: now, isReported: false }
    onWait?.(reason)
    const isLate = now - start >= timeoutMs
    if (failing && (isLate || now - last.since >= FAIL_AFTER_MS))
      throw new UserError({ code: 'FAILED', message: reason })
    if (isLate)
      throw new UserError({ code: 'NOT_READY', message: `Not ready after ${timeoutMs / SECOND} s. ${reason}` })
    if (!failing && !last.isReported && now - last.since >= REPORT_AFTER_MS) {
      onProgress?.(reason)
      last.isReported = true
    }
    await sleep(now - start < 10 * SECOND ? POLL_MS : 5 * POLL_MS)
  }
}

/** Returns the instances of a service that are on a silent computer. */
export async function silentInstances(master: UserApi, { instances, message }: ServiceView): Promise<InstanceView[]> {
  const failing = message ? instances.filter(({ status }) => status === 'error') : []
  const ids = new Set(failing.flatMap(({ computer }) => computer ?? []))
  const computers = await Promise.all([...ids].map((id) => master.computer(id)))
  return failing.filter(({ computer }) => computers.some(({ id, silent, lost }) => id === computer && (silent || lost)))
}

/** `silent` has the instances that the wait can do without. The root is never one, because it applies the request. */
function servicePendingReason(service: ServiceView, silent: readonly InstanceView[]): PendingReason {
  const [root] = service.instances
  // The master moves a silent root within seconds.
  if (root && silent.includes(root)) return { reason: `${root.title}: ${root.message}` }
  const instances = service.instances.filter((instance) => instance.requested && !silent.includes(instance))
  const failing = instances.filter(({ status }) => status === 'error')
  const unsettled = failing.length > 0 ? failing : instances.filter(({ status }) => status === 'pending')
  const reason = unsettled.map(({ title, message }) => `${title}: ${message}`).join('\n')
  // A host's rejection of a shared instance is final, so waiting would not help. An outage may end.
  if (service.shared && failing.length > 0 && !service.message) throw new UserError({ code: 'FAILED', message: reason })
  if (unsettled.length > 0) return { reason, failing: failing.length > 0 }
  const isDown = service.status === 'error' && service.message && !service.degraded
  return isDown ? { reason: `${service.title}: ${service.message}`, failing: true } : undefined
}

/** A database that streams keeps its promise only once a standby follows it. */
function whyNotStreaming({ title, state, degraded, groups }: ServiceView): PendingReason {
  const isDue = groups.some(
    ({ replication, standbys, isProtected }) => replication && standbys.length > 0 && !isProtected,
  )
  if (!isDue || degraded || state !== 'started') return undefined
  return { reason: `${title}: It answers, and its standby is copying the database.` }
}

/** Waits until all instances have applied the latest request, except those that a degraded service serves without. */
export async function waitForService(master: UserApi, title: string, waitOptions: WaitOptions): Promise<ServiceView> {
  await pollUntilDone(async () => {
    const service = await master.service(title)
    const silent = service.degraded ? await silentInstances(master, service) : []
    return servicePendingReason(service, silent) ?? whyNotStreaming(service)
  }, waitOptions)
  const service = await master.service(title)
  if (service.degraded) waitOptions.onProgress?.(`Warning: ${title}: ${service.message}`)
  return service
}

/** Waits until every group has its first backup, which the master starts by itself. */
export function waitUntilProtected(master: UserApi, title: string, waitOptions: WaitOptions): Promise<void> {
  return pollUntilDone(async () => {
    const unprotected = (await master.service(title)).groups.find(({ isProtected }) => !isProtected)
    return unprotected && { reason: `${title}: ${unprotected.warnings.join(' ')}` }
  }, waitOptions)
}

export async function waitUntilWiped(
  master: UserApi,
  instances: readonly { guid: string }[],
  waitOptions: WaitOptions,
): Promise<void> {
  async function check(): Promise<PendingReason> {
    for (const { guid } of instances) {
      try {
        return { reason: `${guid}: ${(await master.instance(guid)).message}` }
      } catch (error) {
        if (errorCode(error) !== 'NO_INSTANCE') throw error
      }
    }
    return undefined
  }
  return pollUntilDone(check, waitOptions)
}

export function waitForRelease(
  master: UserApi,
  computer: string,
  release: string,
  waitOptions: WaitOptions,
): Promise<void> {
  return pollUntilDone(async () => {
    const supplied = (await master.computer(computer)).releases.find((entry) => entry.release === release)
    if (supplied?.status === 'ok') return undefined
    return { reason: `${release} on ${computer}: ${supplied?.message}`, failing: supplied?.status === 'error' }
  }, waitOptions)
}

/** Waits for the new active instance alone, since the service's other instances may lie on a lost computer. */
export function waitForActive(
  master: UserApi,
  title: string,
  { active }: GroupView,
  waitOptions: WaitOptions,
): Promise<void> {
  return pollUntilDone(async () => {
    const instance = (await master.service(title)).instances.find(({ guid }) => guid === active)
    if (instance?.status === 'ok') return undefined
    return { reason: `${instance?.title}: ${instance?.message}`, failing: instance?.status === 'error' }
  }, waitOptions)
}
