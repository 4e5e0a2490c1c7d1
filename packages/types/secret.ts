import * as Type from 'typebox'
import { CLOSED, Time, Title } from './common.ts'

export const MAX_SECRET_BYTES = 64 * 1024

export const SecretName = Type.String({ pattern: '^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$' })

export const NewSecret = Type.Object(
  { value: Type.String({ description: `Up to ${MAX_SECRET_BYTES} bytes of text, with no NUL.` }) },
  CLOSED,
)

export const SecretView = Type.Object({
  name: SecretName,
  changedAt: Time,
  usedBy: Type.Array(Title, { description: 'The services that use it.' }),
})
export type SecretView = Type.Static<typeof SecretView>
