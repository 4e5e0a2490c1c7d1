import { describeError, errorCode, UserError } from '#runtime/errors'
import { SECOND, sleep } from '#runtime/time'
import type { ServiceView } from '#types/service'
import type { UserApi } from '../apis/user-api.ts'
import { isUnreachable } from '../transport/refusals.ts'

/** Undefined once it is done. */
export type Obstacle = { reason: string; failing?: boolean } | undefined

export interface Patience {
  timeoutMs: number
  /** Told why the wait goes on, once it has become noticeable. */
  onProgress?: (reason: string) => void
  /** Told at once, for a display that replaces its text. */
  onWait?: (reason: string) => void
}

const POLL_MS = 100
const QUIET_MS = 5 * SECOND
/** The cluster retries by itself, so a failure ends a wait only when it has stayed the same for this long. */
const FAILURE_MS = 5 * SECOND

async function lookSafely(look: () => Promise<Obstacle>): Promise<Obstacle> {
  try {
    return await look()
  } catch (error) {
    if (isUnreachable(error)) return { reason: describeError(error) }
    throw error
  }
}

export async function waitUntilClear(
  look: () => Promise<Obstacle>,
  { timeoutMs, onProgress, onWait }: Patience,
): Promise<void> {
  const start = performance.now()
  let last = { reason: '', since: start, told: false }
  for (;;) {
    const obstacle = await lookSafely(look)
    if (!obstacle) return
    const now = performance.now()
    const { reason, failing } = obstacle
    if (reason !== last.reason) last = { reason, since: now, told: false }
    onWait?.(reason)
    const late = now - start >= timeoutMs
    if (failing && (late || now - last.since >= FAILURE_MS)) throw new UserError({ code: 'FAILED', message: reason })
    if (late) throw new UserError({ code: 'NOT_READY', message: `Not ready after ${timeoutMs / SECOND} s. ${reason}` })
    if (!failing && !last.told && now - last.since >= QUIET_MS) {
      onProgress?.(reason)
      last.told = true
    }
    await sleep(now - start < 10 * SECOND ? POLL_MS : 5 * POLL_MS)
  }
}

function serviceObstacle({ instances: all, shared }: ServiceView): Obstacle {
  const instances = all.filter(({ requested }) => requested)
  const failing = instances.filter(({ status }) => status === 'error')
  const unsettled = failing.length > 0 ? failing : instances.filter(({ status }) => status === 'pending')
  const reason = unsettled.map(({ title, message }) => `${title}: ${message}`).join('\n')
  // A host's rejection is final.
  if (shared && failing.length > 0) throw new UserError({ code: 'FAILED', message: reason })
  return unsettled.length > 0 ? { reason, failing: failing.length > 0 } : undefined
}

export async function waitForService(master: UserApi, title: string, patience: Patience): Promise<ServiceView> {
  await waitUntilClear(async () => serviceObstacle(await master.service(title)), patience)
  return master.service(title)
}

/** Waits for the first backup, which the master has taken by itself. */
export function waitUntilProtected(master: UserApi, title: string, patience: Patience): Promise<void> {
  return waitUntilClear(async () => {
    const unprotected = (await master.service(title)).groups.find(({ isProtected }) => !isProtected)
    return unprotected && { reason: `${title}: ${unprotected.warnings.join(' ')}` }
  }, patience)
}

export async function waitUntilWiped(
  master: UserApi,
  instances: readonly { guid: string }[],
  patience: Patience,
): Promise<void> {
  async function look(): Promise<Obstacle> {
    for (const { guid } of instances) {
      try {
        return { reason: `${guid}: ${(await master.instance(guid)).message}` }
      } catch (error) {
        if (errorCode(error) !== 'NO_INSTANCE') throw error
      }
    }
    return undefined
  }
  return waitUntilClear(look, patience)
}

export function waitForRelease(master: UserApi, computer: string, release: string, patience: Patience): Promise<void> {
  return waitUntilClear(async () => {
    const supplied = (await master.computer(computer)).releases.find((entry) => entry.release === release)
    if (supplied?.status === 'ok') return undefined
    return { reason: `${release} on ${computer}: ${supplied?.message}`, failing: supplied?.status === 'error' }
  }, patience)
}
