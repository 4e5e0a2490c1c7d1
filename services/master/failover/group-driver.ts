import { MemberClient, parseMember } from '#client/apis/member'
import { type ClientTls, withClient } from '#client/transport/connection'
import { describeError, UserError } from '#runtime/errors'
import { requireValid } from '#runtime/formats/schema'
import { acceptsConnections } from '#runtime/system/ports'
import { MINUTE, SECOND, sleep } from '#runtime/time'
import { PbsStatus, Version } from '#types/backup'
import { StandbyStatus } from '#types/failover'
import { STEP_LIMIT_MS } from '#types/resilience'
import type { State } from '#types/service'
import { HandoverResult, StreamStatus } from '#types/streaming'
import { withDecision, withRefusal } from '../groups/decisions.ts'
import { clientPortsOf } from '../groups/endpoints.ts'
import { type Group, type GroupOperation, slotOf, UNCONFIRMED_MESSAGE } from '../groups/group.ts'
import { incrementLeaseCounters, leaseCountersOf } from '../groups/lease-counters.ts'
import { findGroup, saveGroup } from '../groups/storage.ts'
import { currentStatusOf } from '../instances/status.ts'
import { type Caller, THE_MASTER } from '../store/callers.ts'
import type { Change } from '../store/change.ts'
import { findInstance, loadInstanceRow, redeploy } from '../store/instances.ts'
import { partitionOf } from '../store/partitions.ts'
import type { Store } from '../store/store.ts'
import type { InstanceRow } from '../store/tables.ts'
import { decodeMap, storedMap } from '../store/text-maps.ts'
import type { Candidate } from './candidates.ts'
import { type GroupDriver, POLL_MS, type Promotion, takeoverRefused } from './driver.ts'
import type { LeaseObserver } from './lease-observer.ts'
import { promote } from './promotion.ts'
import { withOperatorConfirmation } from './transitions.ts'

const SETTLING_TIMEOUT_MS = 2 * MINUTE
/** A failed import is tolerated for this long, since the standby's retry may succeed. */
const FAILURE_GRACE_MS = 3 * SECOND

export interface DriverDependencies {
  store: Store
  trust: ClientTls
  signal: AbortSignal
}

/** Says why no operation can begin now. `epoch` is the one that the caller believes the group to be in. */
function whyNoOperation(group: Group, activeState: State, epoch: number | undefined): string | undefined {
  if (activeState !== 'started') return 'The service is stopped.'
  if (group.isUnsure) return UNCONFIRMED_MESSAGE
  if (group.operation) return `Another ${group.operation.kind} is under way.`
  if (epoch === undefined || epoch === group.epoch) return undefined
  return `Another instance was promoted meanwhile, in epoch ${group.epoch}.`
}

function withStep(group: Group, number: number, step: Partial<GroupOperation>): Group {
  if (group.operation?.number !== number) throw takeoverRefused('Another master has given it up.', 'Try again.')
  return { ...group, operation: { ...group.operation, ...step } }
}

/** Carries out the steps of one group's procedures, on the master's database and on the members over the network. */
export class LiveGroupDriver implements GroupDriver {
  private operation: number | undefined

  constructor(
    private readonly dependencies: DriverDependencies,
    private readonly id: string,
    readonly observer: LeaseObserver,
    /** Decisions are recorded in this name. The steps run as the master, so that a revocation cannot cut them short. */
    private readonly caller: Caller = THE_MASTER,
  ) {}

  monotonic(): number {
    return performance.now()
  }

  wallClock(): number {
    return this.dependencies.store.clock()
  }

  async sleep(ms: number): Promise<void> {
    const { signal } = this.dependencies
    await sleep(ms, signal)
    if (!signal.aborted) return
    throw signal.reason instanceof UserError ? signal.reason : takeoverRefused('The master is stopping.', 'Try again.')
  }

  group(): Promise<Group> {
    return this.dependencies.store.read(THE_MASTER, async ({ db }) => this.required(await findGroup(db, this.id)))
  }

  async standbys(): Promise<Candidate[]> {
    const { standbys, urls } = await this.group()
    const statusOf = async (guid: string): Promise<Candidate['status']> =>
      requireValid(
        StandbyStatus,
        await this.call(urls[guid], (client) => client.standbyStatus()),
        "The standby's answer",
      )
    const describe = async (guid: string): Promise<Candidate> => {
      return { guid, title: await this.titleOf(guid), status: await statusOf(guid).catch(describeError) }
    }
    return Promise.all(Object.values(standbys).map(describe))
  }

  async begin(kind: GroupOperation['kind'], epoch: number | undefined): Promise<number> {
    const { state } = await this.instance((await this.group()).active)
    const outcome = await this.edit(async (change, group) => {
      const obstacle = whyNoOperation(group, state, epoch)
      // Several masters can notice the same loss, so a refused election is not recorded.
      if (obstacle && kind === 'election') return obstacle
      const number = group.operations + 1
      const begun = { ...group, operations: number, operation: { number, kind } }
      await saveGroup(change, group, obstacle ? await withRefusal(change, group, kind, obstacle) : begun)
      return obstacle || number
    })
    if (typeof outcome === 'string') throw takeoverRefused(outcome)
    this.operation = outcome
    return outcome
  }

  /** Tells the other masters that this operation is not abandoned. */
  async beat(): Promise<void> {
    if (this.operation === undefined) return
    await this.edit(async ({ db }, group) => {
      if (group.operation?.number === this.operation) await incrementLeaseCounters(db, this.id, { beats: 1 })
    })
  }

  async stopImports(guid: string, operation: number): Promise<StandbyStatus> {
    const status = await this.call((await this.group()).urls[guid], (client) => client.stopImports(operation))
    return requireValid(StandbyStatus, status, "The standby's answer")
  }

  async fence(operation: number): Promise<void> {
    const counters = await this.edit(async (change, group) => {
      await saveGroup(change, group, withStep(group, operation, { isFenced: true }))
      await redeploy(change, group.active)
      return leaseCountersOf(change.db, this.id)
    })
    this.observer.observe(counters, this.monotonic())
  }

  async hideActive(operation: number): Promise<void> {
    const { active } = await this.group()
    const before = await this.settled(active, SETTLING_TIMEOUT_MS / 8)
    await this.edit((change, group) => saveGroup(change, group, withStep(group, operation, { isHiding: true })))
    await this.settled(active, SETTLING_TIMEOUT_MS)
    await this.requireHidden(before)
  }

  async handOver(guid: string): Promise<void> {
    const { active, standbys, servers, urls, policy } = await this.group()
    const { id } = requireValid(Version, await this.exportNow(urls[active ?? '']), "The export's answer")
    const pbs = urls[servers[slotOf(standbys, guid) ?? ''] ?? '']
    const start = this.monotonic()
    let failingSince: number | undefined
    while (this.monotonic() - start < STEP_LIMIT_MS) {
      const own = requireValid(
        StandbyStatus,
        await this.call(urls[guid], (client) => client.standbyStatus()),
        'Its answer',
      )
      if ((own.applied?.id ?? 0) >= id) return
      // An export that feeds its standbys itself has answered only once they had applied the backup.
      if (policy.isDirect) throw takeoverRefused('The standby was not given the last backup.', 'Try again.')
      const { failure } = requireValid(
        PbsStatus,
        await this.call(pbs, (client) => client.pbsStatus()),
        "The PBS's answer",
      )
      if (failure) failingSince ??= this.monotonic()
      if (failure && this.monotonic() - (failingSince ?? 0) > FAILURE_GRACE_MS) throw takeoverRefused(failure)
      await this.sleep(2 * POLL_MS)
    }
    throw takeoverRefused('The last backup was not applied in time.')
  }

  async titleOf(guid: string): Promise<string> {
    return (await this.instance(guid)).title
  }

  async streamStatus(guid: string): Promise<StreamStatus> {
    const status = await this.call((await this.group()).urls[guid], (client) => client.streamStatus())
    return requireValid(StreamStatus, status, 'Its answer')
  }

  async stopReceiving(pbs: string, operation: number): Promise<void> {
    await this.call((await this.group()).urls[pbs], (client) => client.stopReceiving(operation))
  }

  async catchUp(standby: string, source: string): Promise<void> {
    const { urls } = await this.group()
    await this.call(urls[standby], (client) => client.catchUp(this.required(urls[source]), this.dependencies.signal))
  }

  async closeLog(operation: number): Promise<number> {
    const { urls, active } = await this.group()
    const result = await this.call(urls[active ?? ''], (client) => client.handOver(operation, this.dependencies.signal))
    return requireValid(HandoverResult, result, "The export's answer").offset
  }

  async promote(promotion: Promotion): Promise<void> {
    const requestStandby = await this.edit((change, group) => promote(change, group, promotion))
    // This can fail on a full quota, for example. The root's next run makes the same request, and reports why.
    await this.edit(requestStandby).catch(() => undefined)
  }

  abort(operation: number, reason: string): Promise<void> {
    return this.edit(async (change, group) => {
      if (group.operation?.number !== operation) return
      const resumed = { ...group, operation: null, aborted: operation, publishesFrom: change.revision() }
      await saveGroup(change, group, await withRefusal(change, resumed, group.operation.kind, reason))
      await redeploy(change, group.active)
    })
  }

  decide(text: string, changes: Partial<Group> = {}): Promise<Group> {
    return this.edit(async (change, group) =>
      saveGroup(change, group, await withDecision(change, { ...group, ...changes }, text)),
    )
  }

  refuseElection(reason: string): Promise<Group> {
    return this.edit(async (change, group) =>
      saveGroup(change, group, await withRefusal(change, group, 'election', reason)),
    )
  }

  confirm(): Promise<Group> {
    return this.edit(async (change, group) => {
      const text = `${this.caller.name} has confirmed that nothing was promoted after the master's backup.`
      return saveGroup(change, group, await withDecision(change, withOperatorConfirmation(group, change.now), text))
    })
  }

  async instance(guid: string | null): Promise<InstanceRow> {
    return this.dependencies.store.read(THE_MASTER, async ({ db }) =>
      loadInstanceRow(db, this.required(await findInstance(db, guid ?? ''))),
    )
  }

  /** A service that listens on every address still answers where its clients know it. */
  private async requireHidden(active: InstanceRow): Promise<void> {
    const partition = await this.dependencies.store.read(THE_MASTER, ({ db }) => partitionOf(db, active))
    const address = this.required(partition?.address ?? undefined)
    const parameters = decodeMap(active.parameters)
    const published = storedMap(active.connection)
    for (const port of clientPortsOf({ guid: active.guid, address, parameters, published })) {
      if (!(await acceptsConnections({ host: address, port }, SECOND / 2))) continue
      const remedy = "Its release must listen on the partition's address alone."
      throw takeoverRefused(`The service still answers on port ${port}.`, remedy)
    }
  }

  private exportNow(url: string | undefined): Promise<Version> {
    return this.call(url, (client) => client.runExport(this.dependencies.signal))
  }

  private async settled(guid: string | null, timeoutMs: number): Promise<InstanceRow> {
    const start = this.monotonic()
    for (;;) {
      const instance = await this.instance(guid)
      const { status, message } = currentStatusOf(instance)
      if (status === 'ok') return instance
      if (status === 'error' || this.monotonic() - start > timeoutMs)
        throw takeoverRefused(`${instance.title} is not healthy: ${message}`)
      await this.sleep(POLL_MS)
    }
  }

  private async call<T>(url: string | undefined, work: (client: MemberClient) => Promise<T>): Promise<T> {
    if (!url) throw takeoverRefused('It has not been deployed yet.')
    return withClient(new MemberClient(parseMember(url), this.dependencies.trust), work)
  }

  private edit<T>(work: (change: Change, group: Group) => Promise<T>): Promise<T> {
    const caller = { ...THE_MASTER, name: this.caller.name }
    return this.dependencies.store.write(caller, async (change) =>
      work(change, this.required(await findGroup(change.db, this.id))),
    )
  }

  private required<T>(value: T | undefined): T {
    if (value === undefined) throw takeoverRefused('The service has no such member now.')
    return value
  }
}
