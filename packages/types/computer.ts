import { isIP } from 'node:net'
import * as Type from 'typebox'
import { line, ReleaseUrl, Title } from './common.ts'
import { State, Status } from './service.ts'

export const Partition = Type.Object({
  id: Type.String({ pattern: '^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$' }),
  address: Type.Refine(
    Type.String(),
    (text) => isIP(text) !== 0,
    () => 'must be an IP address',
  ),
  directory: line(4096),
})
export type Partition = Type.Static<typeof Partition>

export const Registration = Type.Object({ partitions: Type.Array(Partition, { maxItems: 4000 }) })
export type Registration = Type.Static<typeof Registration>

export const ReleaseStatus = Type.Object({ release: ReleaseUrl, status: Status, message: Type.String() })
export type ReleaseStatus = Type.Static<typeof ReleaseStatus>

export const ComputerView = Type.Object({
  id: Type.String(),
  title: Title,
  partitions: Type.Integer(),
  freePartitions: Type.Integer(),
  unreported: Type.Integer({ description: 'Instances on which its agent has not reported since it started.' }),
  releases: Type.Array(ReleaseStatus),
})
export type ComputerView = Type.Static<typeof ComputerView>

export const Assignment = Type.Object({
  partition: Type.String(),
  guid: Type.String(),
  release: Type.String(),
  state: State,
  revision: Type.Integer(),
})
export type Assignment = Type.Static<typeof Assignment>

/** What changed for one computer after a cursor. */
export const Work = Type.Object({
  cursor: Type.Integer(),
  releases: Type.Array(Type.String()),
  assignments: Type.Array(Assignment),
})
export type Work = Type.Static<typeof Work>

const Csr = Type.String({ maxLength: 16_384 })
export const CertificateRequest = Type.Object({ csr: Csr })
export const Enrolment = Type.Object({ token: Type.String({ maxLength: 200 }), csr: Csr })

export const IssuedCertificate = Type.Object({ certificate: Type.String() })
export type IssuedCertificate = Type.Static<typeof IssuedCertificate>

export const IssuedToken = Type.Object({ token: Type.String(), expiresAt: Type.String() })
export type IssuedToken = Type.Static<typeof IssuedToken>
