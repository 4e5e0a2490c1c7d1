import { describeError, UserError } from '#runtime/errors'
import { HOUR, SECOND } from '#runtime/time'
import type { StandbyStatus, TakeoverOrder } from '#types/failover'
import type { Group, GroupOperation } from '../groups/group.ts'
import { type Candidate, type CandidateCriteria, chooseCandidate, whyIneligible } from './candidates.ts'
import { certainlyStoppedAfter, type LeaseObserver } from './lease-observer.ts'

const POLL_MS = 40
const STOP_PATIENCE_MS = 5 * SECOND
/** Even a machine that is said to be off is first asked to stop. */
const COURTESY_MS = 2 * SECOND
const IMPORT_PATIENCE_MS = 6 * HOUR

export interface Promotion {
  operation: number
  /** Of the terms on which the proof rests. */
  serial: number
  candidate: string
  isOldReachable: boolean
  reason: string
}

/** All that a procedure can see and do, for one group. */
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
  /** Stores that the active instance gets no more leases, and shows the arbiter all that were given. */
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

async function choose(world: GroupDriver, demands: CandidateCriteria): Promise<Candidate> {
  const choice = chooseCandidate(await world.standbys(), demands)
  if ('refusal' in choice) throw takeoverRefused(choice.refusal)
  return choice
}

/** Returns a sentence on its backup, and when it last gave a lease. */
async function stopImportsAndWait(
  world: GroupDriver,
  { guid, title }: Candidate,
  operation: number,
  maxAgeMs: number,
): Promise<{ backup: string; leaseGivenAt: number }> {
  const start = world.monotonic()
  let status = await world.stopImports(guid, operation)
  while (status.applying && world.monotonic() - start < IMPORT_PATIENCE_MS) {
    await world.sleep(5 * POLL_MS)
    status = await world.stopImports(guid, operation)
  }
  const flaw = status.applying ? 'its import does not end' : whyIneligible(status, { maxAgeMs, now: world.wallClock() })
  if (flaw) throw takeoverRefused(`${title}: ${flaw}.`)
  const backup = `${title} has backup ${status.applied?.id}, of ${status.applied?.takenAt}.`
  return { backup, leaseGivenAt: world.monotonic() - status.sinceLeaseMs }
}

/** Waits until the active instance is certain to have stopped, and returns how that is known. */
async function proveStopped(
  world: GroupDriver,
  { terms, agreed, leaseSince, joined, operation: fenced }: Group,
  { guid, leaseGivenAt }: { guid: string; leaseGivenAt: number },
  oldIsOff = false,
): Promise<string> {
  const { observer: arbiter } = world
  const start = world.monotonic()
  // Else the active instance could go on, or start again, by the word of other standbys alone.
  const isKnown = (joined[guid] ?? Number.POSITIVE_INFINITY) <= agreed
  const leaseMs = isKnown && leaseSince <= agreed ? terms.leaseMs : null
  const expiry = leaseMs && Math.max(arbiter.grantedAt, leaseGivenAt) + certainlyStoppedAfter(leaseMs)
  for (;;) {
    const { operation } = await world.group()
    if (operation?.number !== fenced?.number) throw takeoverRefused('Another master has given it up.', 'Try again.')
    if (operation?.isStopped) return 'The old instance confirmed that it has stopped.'
    const now = world.monotonic()
    if (expiry && now >= expiry) return "The old instance's lease has ended."
    if (oldIsOff && isKnown && now - start >= COURTESY_MS) return "The old instance's machine was said to be off."
    if (!expiry && now - start >= STOP_PATIENCE_MS) break
    await world.sleep(POLL_MS)
  }
  const message = 'The active instance did not confirm that it has stopped, and may still take writes.'
  if (isKnown) throw takeoverRefused(message, 'Make sure that its machine is off, then say so with --old-is-off.')
  throw takeoverRefused(
    `${message} It has not heard of this standby.`,
    'Name another with --to, or use "slapstack backup clone".',
  )
}

async function runOperation(
  world: GroupDriver,
  kind: GroupOperation['kind'],
  order: TakeoverOrder,
  steps: (operation: number, group: Group) => Promise<Omit<Promotion, 'operation'>>,
): Promise<void> {
  const operation = await world.begin(kind, order.epoch)
  try {
    await world.promote({ operation, ...(await steps(operation, await world.group())) })
  } catch (error) {
    await world.abort(operation, describeError(error))
    throw error
  }
}

/** Promotes a standby from its last backup. */
export function takeOver(world: GroupDriver, kind: 'takeover' | 'election', order: TakeoverOrder): Promise<void> {
  return runOperation(world, kind, order, async (operation, { policy }) => {
    const maxAgeMs = order.acceptDataLoss ? Number.POSITIVE_INFINITY : policy.maxAgeMs
    const candidate = await choose(world, { to: order.to, maxAgeMs, now: world.wallClock() })
    const { backup, leaseGivenAt } = await stopImportsAndWait(world, candidate, operation, maxAgeMs)
    // Only now that the candidate is sealed can a holder that has stopped get no new lease anywhere.
    await world.fence(operation)
    const group = await world.group()
    const proof = await proveStopped(world, group, { guid: candidate.guid, leaseGivenAt }, order.oldIsOff)
    const isOldReachable = Boolean((await world.group()).operation?.isStopped)
    return { serial: group.terms.serial, candidate: candidate.guid, isOldReachable, reason: `${backup} ${proof}` }
  })
}

/** Moves a healthy service. The old instance needs no fence: no client can reach it, and it has stored that. */
export function switchOver(world: GroupDriver, order: TakeoverOrder): Promise<void> {
  return runOperation(world, 'switchover', order, async (operation) => {
    const maxAgeMs = Number.POSITIVE_INFINITY
    const reachable = (await world.standbys()).filter(({ status }) => typeof status !== 'string')
    const choice = chooseCandidate(reachable, { to: order.to, maxAgeMs, now: 0 })
    // One with no backup yet will do, since it gets one now.
    const fallback = reachable.find(({ guid, title }) => [undefined, guid, title].includes(order.to))
    const candidate = ('refusal' in choice ? fallback : choice) ?? (await choose(world, { ...order, maxAgeMs, now: 0 }))
    await world.hideActive(operation)
    await world.handOver(candidate.guid)
    const { backup } = await stopImportsAndWait(world, candidate, operation, maxAgeMs)
    const reason = `${backup} That was taken after the last write.`
    return { serial: (await world.group()).terms.serial, candidate: candidate.guid, isOldReachable: true, reason }
  })
}

/** Holds an election if neither the master nor a standby has heard the active instance serve for a whole lease. */
export async function electIfLost(world: GroupDriver, leaseMs: number, epoch: number): Promise<void> {
  const { observer: arbiter } = world
  for (const { status } of await world.standbys()) {
    if (typeof status === 'string') continue
    arbiter.servingAt = Math.max(arbiter.servingAt, world.monotonic() - status.sinceServingMs)
  }
  if (world.monotonic() - arbiter.servingAt < leaseMs) return
  try {
    await takeOver(world, 'election', { epoch })
  } finally {
    arbiter.servingAt = world.monotonic()
  }
}
