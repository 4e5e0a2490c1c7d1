import * as Type from 'typebox'

export const LogQuery = Type.Object({
  after: Type.Optional(Type.String({ maxLength: 12_000, description: 'The cursor of the last reply.' })),
  lines: Type.Optional(Type.Integer({ minimum: 0, maximum: 10_000, description: 'Without a cursor: how far back.' })),
})
export type LogQuery = Type.Static<typeof LogQuery>

export const Logs = Type.Object({
  cursor: Type.String(),
  items: Type.Array(
    Type.Object({
      source: Type.String({ description: '`profile`, or the folder and name of an executable.' }),
      text: Type.String(),
    }),
  ),
})
export type Logs = Type.Static<typeof Logs>

/**
 * The master's request for an instance's logs. The agent fetches the request, since the master cannot call an agent.
 */
export const LogRequest = Type.Object({
  id: Type.String(),
  guid: Type.String({ description: 'Empty for the builds of a release.' }),
  release: Type.Optional(Type.String()),
  ...LogQuery.properties,
})
export type LogRequest = Type.Static<typeof LogRequest>

export const LogReply = Type.Object({ id: Type.String(), ...Logs.properties })
export type LogReply = Type.Static<typeof LogReply>
