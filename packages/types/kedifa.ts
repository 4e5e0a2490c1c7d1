import * as Type from 'typebox'

export const KeyId = Type.String({ pattern: '^[a-z0-9]{32}$' })

export const Reservations = Type.Object({ ids: Type.Array(KeyId) })

/** The bundles uploaded after a cursor, oldest first. */
export const KeyChanges = Type.Object({
  cursor: Type.Integer(),
  keys: Type.Array(Type.Object({ id: KeyId, bundle: Type.String() })),
})
export type KeyChanges = Type.Static<typeof KeyChanges>
