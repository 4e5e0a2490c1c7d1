import * as Type from 'typebox'
import { VersionId } from './backup.ts'
import { CLOSED, nullable } from './common.ts'

// In a group that streams, the standbys and the PBSes are the followers of the active instance. Each receives the
// database's log as it is written. docs/internals/streaming.md explains the protocol.

export const Replication = Type.Enum(['sync', 'async'])
export type Replication = Type.Static<typeof Replication>

const Offset = Type.Integer({ minimum: 0, description: 'A place in the log.' })
const Guids = Type.Array(Type.String({ maxLength: 64 }), { maxItems: 40 })

/** For each earlier epoch, a lineage says up to which offset a log is the same as that epoch's log. */
export const Lineage = Type.Array(Type.Object({ epoch: Type.Integer(), end: Offset }))
export type Lineage = Type.Static<typeof Lineage>

/** MariaDB's followers need to know this too. */
const BinlogSource = Type.Object({
  files: Type.Array(Type.Object({ name: Type.String({ pattern: '^binlog\\.\\d+$' }), start: Offset })),
  admitted: Type.Array(Type.String(), { description: 'These followers may acknowledge commits.' }),
  isWaiting: Type.Boolean({ description: 'Whether commits wait for an acknowledgement.' }),
})

/** The active instance tells its followers this about its log. */
export const StreamSource = Type.Object({
  epoch: Type.Integer(),
  lineage: Lineage,
  system: Type.String({ description: 'All copies of one database have this id.' }),
  timeline: Type.Optional(Type.Integer({ description: 'Only PostgreSQL has one.' })),
  binlog: Type.Optional(BinlogSource),
  offset: Offset,
  at: Type.Integer({ description: 'When the log had that offset, in ms since 1970.' }),
  received: Type.Record(Type.String(), Offset, { description: 'How far each connected follower has come.' }),
  oldest: Type.Integer({ description: 'The log before this offset is deleted.' }),
  neededFrom: nullable(Type.Integer({ description: 'Every standby has the log up to here, if that is known.' })),
  lastBackup: Type.Object({ id: Type.Union([VersionId, Type.Literal(0)]), history: Type.String() }),
  settings: Type.String({
    description: 'What the log does not carry: settings of ALTER SYSTEM, or the disabled events.',
  }),
  areSettingsInForce: Type.Boolean({ description: 'None of them waits for a restart.' }),
})
export type StreamSource = Type.Static<typeof StreamSource>

/** A follower tells the master how far it has come. */
export const StreamStatus = Type.Object({
  epoch: nullable(Type.Integer({ description: 'The epoch whose log it holds.' })),
  offset: nullable(Offset),
  stoppedFor: Type.Integer({ description: 'The operation for which it has stopped receiving at that offset, or 0.' }),
  completeAt: nullable(Type.Integer({ description: 'When it last had the whole log, in ms since 1970.' })),
  isCopying: Type.Boolean({ description: 'It is making or rewinding its copy of the database.' }),
})
export type StreamStatus = Type.Static<typeof StreamStatus>

/** A MariaDB server does not know how far its standbys have come, so the export asks each of them for a receipt. */
export const ReceiptRequest = Type.Object({ isAwaited: Type.Boolean() }, CLOSED)

export const Receipt = Type.Object({
  offset: Offset,
  place: Type.String({ description: 'This changes with each event, also within a long transaction.' }),
  isReceiving: Type.Boolean(),
  isAcknowledging: Type.Boolean(),
  lagMs: Type.Integer({ minimum: 0 }),
})
export type Receipt = Type.Static<typeof Receipt>

/** The active instance reports its followers to the master, and may ask it to record another quorum. */
export const QuorumReport = Type.Object(
  {
    epoch: Type.Integer(),
    following: Guids,
    lagMs: nullable(Type.Integer({ minimum: 0, description: 'How far the best standby is behind.' })),
    change: Type.Optional(
      Type.Object({ serial: Type.Integer({ description: 'That of the record to replace.' }), members: Guids }, CLOSED),
    ),
  },
  CLOSED,
)
export type QuorumReport = Type.Static<typeof QuorumReport>

export const QuorumRecord = Type.Object({
  serial: Type.Integer(),
  members: Type.Array(Type.String(), {
    description: 'Every acknowledged commit is on one of these. If there are none, it may be on one computer only.',
  }),
  eligible: Type.Array(Type.String(), { description: "The followers that are not on the active instance's computer." }),
})
export type QuorumRecord = Type.Static<typeof QuorumRecord>

export const StreamView = Type.Object({
  mode: Replication,
  quorum: QuorumRecord.properties.members,
  following: Type.Array(Type.String(), { description: 'The standbys and PBSes that receive the log.' }),
  lagMs: QuorumReport.properties.lagMs,
})
export type StreamView = Type.Static<typeof StreamView>

export const HandoverResult = Type.Object({ offset: Offset })
export type HandoverResult = Type.Static<typeof HandoverResult>

export const LogFilesQuery = Type.Object({ from: Offset })

export const CatchUpOrder = Type.Object({ from: Type.String({ description: 'The URL of another follower.' }) })

export const LogFiles = Type.Object({ names: Type.Array(Type.String()) })
export type LogFiles = Type.Static<typeof LogFiles>
