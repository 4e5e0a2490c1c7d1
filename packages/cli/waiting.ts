import { isUnreachable } from '#client/connection'
import type { MasterClient } from '#client/master'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { SECOND, sleep } from '#runtime/time'
import { PBS_TYPE, type Version } from '#types/backup'
import type { ServiceView } from '#types/service'

/** Undefined once it is done. */
export type Obstacle = { reason: string; failing?: boolean } | undefined

export interface Patience {
  timeoutMs: number
  /** Told why the wait goes on, once it has become noticeable. */
  onProgress?: (reason: string) => void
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
  { timeoutMs, onProgress }: Patience,
): Promise<void> {
  const start = performance.now()
  let last = { reason: '', since: start, told: false }
  for (;;) {
    const obstacle = await lookSafely(look)
    if (!obstacle) return
    const now = performance.now()
    const { reason, failing } = obstacle
    if (reason !== last.reason) last = { reason, since: now, told: false }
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

export async function waitForService(master: MasterClient, title: string, patience: Patience): Promise<ServiceView> {
  await waitUntilClear(async () => serviceObstacle(await master.service(title)), patience)
  return master.service(title)
}

export async function waitUntilWiped(
  master: MasterClient,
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

export function waitForRelease(
  master: MasterClient,
  computer: string,
  release: string,
  patience: Patience,
): Promise<void> {
  return waitUntilClear(async () => {
    const supplied = (await master.computer(computer)).releases.find((entry) => entry.release === release)
    if (supplied?.status === 'ok') return undefined
    return { reason: `${release} on ${computer}: ${supplied?.message}`, failing: supplied?.status === 'error' }
  }, patience)
}

/** Exports, then waits until every standby has applied the result. */
export async function takeBackup(master: MasterClient, title: string, patience: Patience): Promise<Version> {
  // A PBS that is not deployed yet would be missed by the wait below.
  await waitUntilClear(async () => {
    const { instances: all, state } = await master.service(title)
    const instances = all.filter(({ requested }) => requested)
    const coming = instances.find(({ status }) => status === 'pending')
    const { standbys } = await master.backups(title)
    const complete = standbys.length >= instances.filter(({ type }) => type === PBS_TYPE).length && instances.length > 1
    return coming && !complete && state === 'started' ? { reason: `${coming.title}: ${coming.message}` } : undefined
  }, patience)

  const version = await master.runBackup(title)
  await waitUntilClear(async () => {
    const { standbys } = await master.backups(title)
    if (standbys.length === 0) {
      throw new UserError({
        code: 'NO_STANDBY',
        message: `Backup ${version.id} was exported, but the service has no running PBS to keep it.`,
        remedy: 'Request it with a resilient-clone-number of 1 or more.',
      })
    }
    const behind = standbys.find(({ applied }) => applied < version.id)
    const reason = behind?.failure ?? `Waiting for its import to apply backup ${version.id}.`
    return behind && { reason: `${behind.pbs}: ${reason}`, failing: behind.failure !== null }
  }, patience)
  return version
}
