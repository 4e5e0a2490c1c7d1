import * as Type from 'typebox'
import { Warnings } from './backup.ts'
import { CLOSED, nullable } from './common.ts'

// A dump is uploaded in parts, so that the master holds little of it at a time, and any replica can pass each part on.

export const PART_BYTES = 3 * 1024 * 1024
export const PART_BODY_LIMIT = 2 * PART_BYTES

const id = Type.String({ pattern: '^[a-z0-9]{8,64}$', description: 'The client chooses it for each import.' })

export const DumpPart = Type.Object(
  {
    id,
    offset: Type.Integer({ minimum: 0, description: 'The offset 0 begins an upload.' }),
    data: Type.String({ maxLength: (PART_BYTES / 3) * 4, description: 'In base64.' }),
  },
  CLOSED,
)
export type DumpPart = Type.Static<typeof DumpPart>

export const DumpImportOrder = Type.Object(
  { id, sha256: Type.String({ pattern: '^[0-9a-f]{64}$', description: 'That of all the parts together.' }) },
  CLOSED,
)
export type DumpImportOrder = Type.Static<typeof DumpImportOrder>

export const DumpImport = Type.Object({
  id: nullable(id),
  state: Type.Enum(['none', 'uploading', 'loading', 'done', 'failed']),
  message: Type.String({ description: 'What it is doing, or why it has failed.' }),
  warnings: Warnings,
})
export type DumpImport = Type.Static<typeof DumpImport>
