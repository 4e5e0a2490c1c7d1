import * as Type from 'typebox'
import { nullable } from './common.ts'

/** One result of an exporter. Versions are ordered by `id`, never by time. */
export const Version = Type.Object({
  id: Type.Integer({ minimum: 1 }),
  takenAt: Type.String({ maxLength: 40 }),
  digest: Type.String({ pattern: '^[0-9a-f]{64}$', description: 'The SHA-256 of its manifest.' }),
  files: Type.Integer(),
  bytes: Type.Integer(),
})
export type Version = Type.Static<typeof Version>

export const ExportStatus = Type.Object({ ready: nullable(Version) })
export type ExportStatus = Type.Static<typeof ExportStatus>

export const PbsStatus = Type.Object({
  versions: Type.Array(Version),
  applied: Type.Integer({ description: 'The newest version that the import has applied, or 0.' }),
  failure: nullable(Type.String()),
})
export type PbsStatus = Type.Static<typeof PbsStatus>

export const Standby = Type.Object({
  pbs: Type.String(),
  applied: PbsStatus.properties.applied,
  failure: PbsStatus.properties.failure,
})
export type Standby = Type.Static<typeof Standby>

export const Backups = Type.Object({ versions: Type.Array(Version), standbys: Type.Array(Standby) })
export type Backups = Type.Static<typeof Backups>

/** The connection keys under which the members of a resilient tree publish `https://GUID@ADDRESS:PORT`. */
export const EXPORT_URL_KEY = 'resilient-export-url'
export const PBS_URL_KEY = 'resilient-pbs-url'

const memberSettings = {
  guid: Type.String(),
  address: Type.String(),
  port: Type.String({ pattern: '^\\d{1,5}$' }),
  'ca-file': Type.String(),
  'cert-file': Type.String(),
  'key-file': Type.String(),
  'state-directory': Type.String(),
  'backup-directory': Type.String(),
}

/** The settings files of the three members. Peers are `https://GUID@ADDRESS:PORT`, and empty until they are known. */
export const MemberSettings = Type.Object(memberSettings)
export type MemberSettings = Type.Static<typeof MemberSettings>

export const ExportSettings = Type.Object({
  ...memberSettings,
  exporter: Type.String(),
  schedule: Type.String({ description: 'A cron expression.' }),
  pbs: Type.String({ description: 'Separated by spaces.' }),
})
export type ExportSettings = Type.Static<typeof ExportSettings>

export const PbsSettings = Type.Object({
  ...memberSettings,
  export: Type.String(),
  import: Type.String(),
  retention: Type.String(),
  'log-file': Type.String(),
})
export type PbsSettings = Type.Static<typeof PbsSettings>

export const ImportSettings = Type.Object({ ...memberSettings, importer: Type.String(), pbs: Type.String() })
export type ImportSettings = Type.Static<typeof ImportSettings>
