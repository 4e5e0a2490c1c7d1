import type { Schema } from '@cfworker/json-schema'
import * as Type from 'typebox'
import { ReleaseUrl } from './common.ts'

export const SoftwareType = Type.Object({
  type: Type.String(),
  shared: Type.Boolean(),
  description: Type.Optional(Type.String()),
  serialised: Type.Boolean({ description: 'Whether its parameters can travel as JSON under the key `_`.' }),
  url: Type.String({ description: 'The key of its schema in `documents`.' }),
})
export type SoftwareType = Type.Static<typeof SoftwareType>

/** A release's `software.cfg.json`, with all the schemas that it leads to. */
export const ReleaseSchemas = Type.Object({
  types: Type.Array(SoftwareType, { maxItems: 1000 }),
  documents: Type.Unsafe<Record<string, Schema>>(Type.Object({}, { additionalProperties: Type.Object({}) })),
})
export type ReleaseSchemas = Type.Static<typeof ReleaseSchemas>

export const ReleaseSummary = Type.Object({
  release: ReleaseUrl,
  computers: Type.Integer({ description: 'On how many it is supplied.' }),
})
export type ReleaseSummary = Type.Static<typeof ReleaseSummary>

const HostView = Type.Object({ guid: Type.String(), title: Type.String(), type: Type.String() })

export const ReleaseView = Type.Object({
  ...ReleaseSummary.properties,
  ...ReleaseSchemas.properties,
  hosts: Type.Array(HostView, { description: "The services that could host the caller's shared instances." }),
})
export type ReleaseView = Type.Static<typeof ReleaseView>
