import { describeError, UserError } from '#runtime/errors'
import { HOUR, SECOND } from '#runtime/time'
import type { StandbyStatus, TakeoverOrder } from '#types/failover'
import type { Group, GroupOperation } from '../groups/group.ts'
import { type Candidate, type CandidateCriteria, chooseCandidate, whyIneligible } from './candidates.ts'
import { certainlyStoppedAfter, type LeaseObserver } from './lease-observer.ts'

const POLL_MS = 40
const STOP_TIMEOUT_MS = 5 * SECOND
/** Even a machine that is said to be off is first asked to stop. */
const STOP_GRACE_MS = 2 * SECOND
const IMPORT_TIMEOUT_MS = 6 * HOUR

export interface Promotion {
  operation: number
  /** The serial of the lease terms on which the proof of the old instance's stop rests. */
  serial: number
  candidate: string
  isOldReachable: boolean
  reason: string
}

/** All that a procedure can see and do for one group. The simulation has a driver of its own. */
export interface GroupDriver {
  observer: LeaseObserver
  monotonic(): number
  wallClock(): number
  sleep(ms: number): Promise<void>
  group(): Promise<Group>
  standbys(): Promise<Candidate[]>
  /** Stores the one operation that may be under way, and returns its number. */
  begin(kind: GroupOperation['kind'], epoch: number | undefined): Promise<number>
  /** Has a standby durably stop acknowledging the active instance and taking backups. */
  stopImports(guid: string, operation: number): Promise<StandbyStatus>
  /** Stores that the active instance gets no more leases, and shows the observer all that were given. */
  fence(operation: number): Promise<void>
  /** Returns once the active instance runs where no client reaches it. */
  hideActive(operation: number): Promise<void>
  /** Returns once the standby has applied a new export. */
  handOver(guid: string): Promise<void>
  promote(promotion: Promotion): Promise<void>
  abort(operation: number, reason: string): Promise<void>
}

export function takeoverRefused(message: string, remedy?: string): UserError {
  return new UserError({ code: 'TAKEOVER_REFUSED', status: 409, message, remedy })
}

async function choose(driver: GroupDriver, criteria: CandidateCriteria): Promise<Candidate> {
  const choice = chooseCandidate(await driver.standbys(), criteria)
  if ('refusal' in choice) throw takeoverRefused(choice.refusal)
  return choice
}

/** Stops a standby's imports, and waits for the one under way. Returns its backup, and when it last gave a lease. */
async function stopImportsAndWait(
  driver: GroupDriver,
  { guid, title }: Candidate,
  operation: number,
  maxAgeMs: number,
): Promise<{ backup: string; leaseGivenAt: number }> {
  const start = driver.monotonic()
  let status = await driver.stopImports(guid, operation)
  while (status.applying && driver.monotonic() - start < IMPORT_TIMEOUT_MS) {
    await driver.sleep(5 * POLL_MS)
    status = await driver.stopImports(guid, operation)
  }
  const reason = status.applying
    ? 'its import does not end'
    : whyIneligible(status, { maxAgeMs, now: driver.wallClock() })
  if (reason) throw takeoverRefused(`${title}: ${reason}.`)
  const backup = `${title} has backup ${status.applied?.id}, of ${status.applied?.takenAt}.`
  return { backup, leaseGivenAt: driver.monotonic() - status.sinceLeaseMs }
}

/** Waits until the active instance is certain to have stopped, and returns how that is known. */
async function proveStopped(
  driver: GroupDriver,
  { terms, agreed, leaseSince, joined, operation: fenced }: Group,
  { guid, leaseGivenAt }: { guid: string; leaseGivenAt: number },
  oldIsOff = false,
): Promise<string> {
  const { observer } = driver
  const start = driver.monotonic()
  // An active instance that has not heard of the candidate could go on by the word of the other standbys alone.
  const isKnown = (joined[guid] ?? Number.POSITIVE_INFINITY) <= agreed
  const leaseMs = isKnown && leaseSince <= agreed ? terms.leaseMs : null
  const expiry = leaseMs && Math.max(observer.grantedAt, leaseGivenAt) + certainlyStoppedAfter(leaseMs)
  for (;;) {
    const { operation } = await driver.group()
    if (operation?.number !== fenced?.number) throw takeoverRefused('Another master has given it up.', 'Try again.')
    if (operation?.isStopped) return 'The old instance confirmed that it has stopped.'
    const now = driver.monotonic()
    if (expiry && now >= expiry) return "The old instance's lease has ended."
    if (oldIsOff && isKnown && now - start >= STOP_GRACE_MS) return "The old instance's machine was said to be off."
    if (!expiry && now - start >= STOP_TIMEOUT_MS) break
    await driver.sleep(POLL_MS)
  }
  const message = 'The active instance did not confirm that it has stopped, and may still take writes.'
  if (isKnown) throw takeoverRefused(message, 'Make sure that its machine is off, then say so with --old-is-off.')
  throw takeoverRefused(
    `${message} It has not heard of this standby.`,
    'Name another with --to, or use "slapstack backup clone".',
  )
}

async function runOperation(
  driver: GroupDriver,
  kind: GroupOperation['kind'],
  order: TakeoverOrder,
  steps: (operation: number, group: Group) => Promise<Omit<Promotion, 'operation'>>,
): Promise<void> {
  const operation = await driver.begin(kind, order.epoch)
  try {
    await driver.promote({ operation, ...(await steps(operation, await driver.group())) })
  } catch (error) {
    await driver.abort(operation, describeError(error))
    throw error
  }
}

/**
 * Promotes a standby from its last backup.
 *
 * Two instances must never accept writes at once, and the order of the steps ensures that. The active instance gets its
 * lease from the master or, failing that, from all its standbys together. So the candidate first stops acknowledging
 * it, and then the master stops granting. No new lease can then be had anywhere. The promotion is committed only once
 * the old instance has confirmed its stop, its last lease has run out, or an operator has said that its machine is off.
 * Giving up is safe at every step before that commit.
 */
export function takeOver(driver: GroupDriver, kind: 'takeover' | 'election', order: TakeoverOrder): Promise<void> {
  return runOperation(driver, kind, order, async (operation, { policy }) => {
    const maxAgeMs = order.acceptDataLoss ? Number.POSITIVE_INFINITY : policy.maxAgeMs
    const candidate = await choose(driver, { to: order.to, maxAgeMs, now: driver.wallClock() })
    const { backup, leaseGivenAt } = await stopImportsAndWait(driver, candidate, operation, maxAgeMs)
    // The fence comes second, or an instance that confirmed its stop could still get a lease from its standbys.
    await driver.fence(operation)
    const group = await driver.group()
    const proof = await proveStopped(driver, group, { guid: candidate.guid, leaseGivenAt }, order.oldIsOff)
    const isOldReachable = Boolean((await driver.group()).operation?.isStopped)
    return { serial: group.terms.serial, candidate: candidate.guid, isOldReachable, reason: `${backup} ${proof}` }
  })
}

/**
 * Moves a healthy service with no loss. The old instance needs no fence: it has moved to an address that no client
 * knows, and stays there after a restart.
 */
export function switchOver(driver: GroupDriver, order: TakeoverOrder): Promise<void> {
  return runOperation(driver, 'switchover', order, async (operation) => {
    const maxAgeMs = Number.POSITIVE_INFINITY
    const reachable = (await driver.standbys()).filter(({ status }) => typeof status !== 'string')
    const choice = chooseCandidate(reachable, { to: order.to, maxAgeMs, now: 0 })
    // A standby with no backup yet will do, since it is about to get one.
    const fallback = reachable.find(({ guid, title }) => [undefined, guid, title].includes(order.to))
    const candidate =
      ('refusal' in choice ? fallback : choice) ?? (await choose(driver, { ...order, maxAgeMs, now: 0 }))
    await driver.hideActive(operation)
    await driver.handOver(candidate.guid)
    const { backup } = await stopImportsAndWait(driver, candidate, operation, maxAgeMs)
    const reason = `${backup} That was taken after the last write.`
    return { serial: (await driver.group()).terms.serial, candidate: candidate.guid, isOldReachable: true, reason }
  })
}

/** Holds an election if neither the master nor a standby has heard the active instance serve for a whole lease. */
export async function electIfLost(driver: GroupDriver, leaseMs: number, epoch: number): Promise<void> {
  const { observer } = driver
  for (const { status } of await driver.standbys()) {
    if (typeof status === 'string') continue
    observer.servingAt = Math.max(observer.servingAt, driver.monotonic() - status.sinceServingMs)
  }
  if (driver.monotonic() - observer.servingAt < leaseMs) return
  try {
    await takeOver(driver, 'election', { epoch })
  } finally {
    observer.servingAt = driver.monotonic()
  }
}
