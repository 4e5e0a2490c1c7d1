import { type Placeholders, prepared } from '#runtime/storage/prepared'
import { MINUTE, SECOND } from '#runtime/time'
import type { Assignment, Work, WorkQuery } from '#types/computer'
import { requireActsForComputer } from '../access/rights.ts'
import { leaseTermsOf, standbyEpochOf } from '../groups/lease-terms.ts'
import { findGroup } from '../groups/storage.ts'
import { retentionDaysOf } from '../placement/sla.ts'
import type { Caller } from '../store/callers.ts'
import type { Snapshot } from '../store/change.ts'
import { requireComputerRow } from '../store/computers.ts'
import { limitsOf } from '../store/limits.ts'
import type { Store } from '../store/store.ts'
import type { ComputerRow, MasterDatabase } from '../store/tables.ts'
import { decodeMap } from '../store/text-maps.ts'
import { isHeartbeatDue, recordHeartbeat } from './heartbeat.ts'
import type { LogRelay } from './logs.ts'

/** A stock node calls from cron, once a minute, and not while it builds or deploys. */
const STOCK_SILENCE_MS = 10 * MINUTE

interface Since {
  computer: string
  after: number
}

const suppliesSince = prepared((db: MasterDatabase, { computer, after }: Placeholders<Since>) =>
  db
    .selectFrom('supplies')
    .select(['release', 'state', 'revision'])
    .where('computer', '=', computer)
    .where('revision', '>', after),
)

const assignmentsSince = prepared((db: MasterDatabase, { computer, after }: Placeholders<Since>) =>
  db
    .selectFrom('instances')
    .leftJoin('deployments', 'deployments.guid', 'instances.guid')
    .select([
      'partition',
      'instances.guid',
      'born',
      'release',
      'state',
      'revision',
      'owner',
      'sla',
      'limits',
      'replica_group',
      'next_build',
    ])
    .where('computer', '=', computer)
    .where('shared', '=', 0)
    .where('revision', '>', after)
    .$narrowType<{ partition: string }>(),
)

const departuresSince = prepared((db: MasterDatabase, { computer, after }: Placeholders<Since>) =>
  db
    .selectFrom('departures')
    .select(['partition', 'guid', 'born', 'release', 'revision'])
    .where('computer', '=', computer)
    .where('revision', '>', after),
)

async function workAfter({ db }: Snapshot, computer: string, after: number): Promise<Omit<Work, 'logRequests'>> {
  const supplies = await suppliesSince(db, { computer, after })
  const departures = await departuresSince(db, { computer, after })
  const assignments = departures.map((departure): Assignment => ({ ...departure, state: 'destroyed', hasMoved: true }))
  for (const row of await assignmentsSince(db, { computer, after })) {
    const { sla, replica_group: id, next_build: build, ...assignment } = row
    const group = await findGroup(db, id)
    assignments.push({
      ...assignment,
      limits: limitsOf(row),
      build: build ?? undefined,
      retentionDays: retentionDaysOf(decodeMap(sla)),
      terms: group && leaseTermsOf(group, assignment.guid),
      standbyEpoch: group && standbyEpochOf(group, assignment.guid),
    })
  }
  return {
    cursor: Math.max(after, ...[...supplies, ...assignments].map(({ revision }) => revision)),
    releases: supplies.map(({ release, state }) => ({ url: release, wanted: state !== 'destroyed' })),
    assignments,
  }
}

/** Hands computers their work. Their calls for it are their heartbeat. */
export class WorkDispatcher {
  constructor(
    private readonly store: Store,
    private readonly logs: LogRelay,
    private readonly silenceMs: number,
  ) {}

  /**
   * Answers an agent's long poll with what has changed after its cursor. The wait ends early enough for the next call
   * to come before the computer counts as silent.
   */
  async watch(
    caller: Caller,
    computer: string,
    { after = 0, wait = 0, clock }: WorkQuery,
    disconnected: AbortSignal,
  ): Promise<Work> {
    const { store } = this
    requireActsForComputer(caller, computer)
    await this.noteCall(caller, this.silenceMs, clock === undefined ? null : clock - store.clock())
    return store.topics.poll(computer, {
      read: async () => ({
        ...(await store.read(caller, (snapshot) => workAfter(snapshot, computer, after))),
        logRequests: this.logs.requestsFor(computer),
      }),
      hasNews: ({ cursor, logRequests }) => cursor > after || logRequests.length > 0,
      waitMs: Math.min(wait * SECOND, this.silenceMs / 3),
      disconnected,
    })
  }

  /**
   * Answers a stock node, which fetches everything each time. `read` also returns the newest revision in its answer.
   */
  async fetchAsStock<T>(caller: Caller, read: (snapshot: Snapshot) => Promise<[T, number]>): Promise<T> {
    const computer = await this.noteStockCall(caller)
    const [result, revision] = await this.store.read(caller, read)
    if (computer && revision > (computer.fetched_revision ?? 0)) {
      await this.store.write(caller, ({ db }) =>
        db.updateTable('computers').set({ fetched_revision: revision }).where('id', '=', caller.id).execute(),
      )
    }
    return result
  }

  noteStockCall(caller: Caller): Promise<ComputerRow | undefined> {
    return this.noteCall(caller, Math.max(this.silenceMs, STOCK_SILENCE_MS))
  }

  /** Records a call as the heartbeat of the calling computer, and returns that computer. Other callers are ignored. */
  async noteCall(
    caller: Caller,
    silenceMs = this.silenceMs,
    skew: number | null = null,
  ): Promise<ComputerRow | undefined> {
    if (caller.role !== 'computer') return undefined
    const computer = await this.store.read(caller, ({ db }) => requireComputerRow(db, caller.id))
    if (isHeartbeatDue(computer, this.store.clock(), silenceMs, skew)) {
      await this.store.write(caller, (change) => recordHeartbeat(change, silenceMs, skew))
    }
    return computer
  }
}
