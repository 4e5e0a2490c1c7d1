import * as Type from 'typebox'
import { CLOSED, line, nullable, Title } from './common.ts'

const MEBI = 2 ** 20

/** An instance may have this many processes and threads, unless its service has another limit. */
export const DEFAULT_PROCESSES = 4096

export const Limits = Type.Object(
  {
    memory: Type.Optional(Type.Integer({ minimum: 16 * MEBI, maximum: 2 ** 50, description: 'In bytes.' })),
    cpus: Type.Optional(Type.Number({ minimum: 0.01, maximum: 4096, description: 'In cores.' })),
    disk: Type.Optional(Type.Integer({ minimum: MEBI, maximum: 2 ** 50, description: 'In bytes.' })),
    processes: Type.Optional(Type.Integer({ minimum: 16, maximum: 2 ** 22, description: 'Each thread counts.' })),
  },
  { ...CLOSED, description: 'What each instance that runs the service may use.' },
)
export type Limits = Type.Static<typeof Limits>
export type LimitName = keyof Limits

const Reason = Type.Optional(line(1000))

export const Unenforced = Type.Object(
  { memory: Reason, cpus: Reason, disk: Reason, processes: Reason },
  { description: 'For each limit that the computer cannot enforce, a clause that says why.' },
)
export type Unenforced = Type.Static<typeof Unenforced>

const Amount = Type.Number({ minimum: 0 })

/** The size of a computer, as its agent has measured it. */
export const Capacity = Type.Object({ memory: Amount, cpus: Amount, disk: Amount, unenforced: Unenforced })
export type Capacity = Type.Static<typeof Capacity>

export const Usage = Type.Object({
  guid: Type.String({ maxLength: 64 }),
  memory: Type.Number({ minimum: 0, description: 'In bytes, without the cache of files.' }),
  cpus: Type.Number({ minimum: 0, description: 'The cores that it kept busy since the last measurement.' }),
  disk: nullable(Type.Number({ minimum: 0, description: 'In bytes. It is null until it has been measured.' })),
  processes: Type.Integer({ minimum: 0 }),
  warning: Type.Optional(Type.String({ maxLength: 1000, description: 'Which limit it has run into.' })),
})
export type Usage = Type.Static<typeof Usage>

export const InstanceUsage = Type.Object({
  ...Usage.properties,
  title: Title,
  service: Title,
  owner: Type.String(),
  computer: Type.String(),
  limits: Limits,
})
export type InstanceUsage = Type.Static<typeof InstanceUsage>

export const UsageQuery = Type.Object({
  tree: Type.Optional(Type.String({ description: "The guid of a root: only its service's instances." })),
})
export type UsageQuery = Type.Static<typeof UsageQuery>
