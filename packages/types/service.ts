import * as Type from 'typebox'
import { line, nullable, ReleaseUrl, TextMap, Title } from './common.ts'

export const State = Type.Enum(['started', 'stopped', 'destroyed'])
export type State = Type.Static<typeof State>

export const Status = Type.Enum(['pending', 'ok', 'error'])
export type Status = Type.Static<typeof Status>

export const InstanceRequest = Type.Object(
  {
    release: ReleaseUrl,
    type: Type.Optional(line(255)),
    shared: Type.Optional(Type.Boolean()),
    state: Type.Optional(State),
    parameters: Type.Optional(TextMap),
    sla: Type.Optional(TextMap),
  },
  { additionalProperties: false },
)
export type InstanceRequest = Type.Static<typeof InstanceRequest>

export const StateChange = Type.Object({ state: Type.Enum(['started', 'stopped']) }, { additionalProperties: false })
export type StateChange = Type.Static<typeof StateChange>

export const InstanceView = Type.Object({
  title: Title,
  guid: Type.String(),
  type: Type.String(),
  state: State,
  computer: nullable(Type.String()),
  address: nullable(Type.String()),
  directory: nullable(Type.String()),
  status: Status,
  message: Type.String(),
})
export type InstanceView = Type.Static<typeof InstanceView>

const serviceFields = {
  title: Title,
  release: ReleaseUrl,
  type: Type.String(),
  shared: Type.Boolean(),
  state: State,
  status: Status,
}

export const ServiceSummary = Type.Object(serviceFields)
export type ServiceSummary = Type.Static<typeof ServiceSummary>

/** A service is a tree of instances. The root comes first. */
export const ServiceView = Type.Object({
  ...serviceFields,
  parameters: TextMap,
  sla: TextMap,
  connection: TextMap,
  instances: Type.Array(InstanceView),
})
export type ServiceView = Type.Static<typeof ServiceView>
