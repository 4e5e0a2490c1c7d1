import * as Type from 'typebox'
import { CLOSED } from './common.ts'

/** caucase has two authorities: `cas` for services, and `cau` for the users who may sign. */
export type Realm = 'cas' | 'cau'

export interface PendingRequest {
  id: string
  csr: string
}

/** A user's order to certify the key of `csr` under other names, in one call. */
export const CertificateOrder = Type.Object(
  {
    csr: Type.String(),
    name: Type.String({ minLength: 1, maxLength: 64 }),
    hosts: Type.Array(Type.String({ pattern: '^[\\w.:-]{1,253}$' }), { maxItems: 100 }),
  },
  CLOSED,
)
export type CertificateOrder = Type.Static<typeof CertificateOrder>

/** The serials of the revoked service certificates, in decimal. The cursor changes with each revocation. */
export const RevokedSerials = Type.Object({ cursor: Type.Integer(), serials: Type.Array(Type.String()) })
export type RevokedSerials = Type.Static<typeof RevokedSerials>
