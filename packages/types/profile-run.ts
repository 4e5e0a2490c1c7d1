import * as Type from 'typebox'
import { Publication } from './instance.ts'

/** What the agent hands to the process that runs a profile. */
export const RunOrder = Type.Object({
  /** A release's URL, or the path of its `instance.cfg`. */
  profile: Type.String(),
  directory: Type.String(),
  /** The options of the `[slapstack]` section. */
  tools: Type.Object({ program: Type.String(), node: Type.String(), build: Type.String() }),
  /** Absent while a release is built. */
  instance: Type.Optional(
    Type.Object({
      guid: Type.String(),
      masterUrl: Type.String(),
      caFile: Type.String(),
      certFile: Type.String(),
      keyFile: Type.String(),
    }),
  ),
})
export type RunOrder = Type.Static<typeof RunOrder>

export const EXECUTABLE_NAME = '[A-Za-z0-9_][A-Za-z0-9_.@+-]{0,99}'

export const Executable = Type.Object({
  folder: Type.Enum(['service', 'services', 'run', 'promise']),
  name: Type.String({ pattern: `^${EXECUTABLE_NAME}$` }),
  digest: Type.String({ pattern: '^[0-9a-f]{64}$' }),
})
export type Executable = Type.Static<typeof Executable>

/** What that process answers. It runs as the partition's user, so the agent checks it. */
export const RunResult = Type.Object({
  outcome: Type.Enum(['done', 'waiting', 'failed']),
  message: Type.String(),
  executables: Type.Array(Executable, { maxItems: 500 }),
  publication: Publication,
})
export type RunResult = Type.Static<typeof RunResult>
