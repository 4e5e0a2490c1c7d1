import * as Type from 'typebox'
import { nullable, TextMap } from './common.ts'
import { ChildView } from './instance.ts'
import { KedifaStatus, KeyId } from './kedifa.ts'

/** A site that has passed validation. Names are lower case and in ASCII, and may start with `*.`. */
export const Site = Type.Object({
  reference: Type.String(),
  keyId: KeyId,
  names: Type.Array(Type.String()),
  url: nullable(Type.String()),
  httpsUrl: nullable(Type.String()),
  httpsOnly: Type.Boolean(),
  verifyBackend: Type.Boolean(),
})
export type Site = Type.Static<typeof Site>

export const KedifaAccess = Type.Object({ url: Type.String(), caUrl: Type.String(), caCertificates: Type.String() })
export type KedifaAccess = Type.Static<typeof KedifaAccess>

/** What the root tells a frontend node, and what may change while Caddy runs. */
export const Routing = Type.Object({ sites: Type.Array(Site), masterKeyId: KeyId, kedifa: nullable(KedifaAccess) })
export type Routing = Type.Static<typeof Routing>

const Port = Type.Integer({ minimum: 1, maximum: 65535 })

export const Ports = Type.Object({ https: Port, http: Port, localHttps: nullable(Port), localHttp: nullable(Port) })
export type Ports = Type.Static<typeof Ports>

export const FrontendNodeSetup = Type.Object({ guid: Type.String(), address: Type.String(), ports: Ports })
export type FrontendNodeSetup = Type.Static<typeof FrontendNodeSetup>

/** What the root's profile gives to `slapstack frontend plan`. */
export const PlanInput = Type.Object({
  parameters: TextMap,
  sites: Type.Array(TextMap, { description: 'slave-instance-list, oldest first.' }),
  stopped: Type.Array(Type.String()),
  children: Type.Array(ChildView),
  computer: Type.String(),
  secret: Type.String({ minLength: 16 }),
})
export type PlanInput = Type.Static<typeof PlanInput>

/** Both children publish back what they were given, once they have applied it. */
export const KedifaAnswer = Type.Object({
  ...KedifaAccess.properties,
  ...KedifaStatus.properties,
  ids: Type.Array(KeyId),
  members: Type.String(),
})
export const FrontendNodeAnswer = Type.Object({ csr: Type.String(), references: Type.Array(Type.String()) })
