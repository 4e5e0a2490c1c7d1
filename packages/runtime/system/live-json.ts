import type { Static, TSchema } from 'typebox'
import { parseChecked } from '../formats/schema.ts'
import { liveFile } from './files.ts'

export function liveJson<Schema extends TSchema>(path: string, schema: Schema): () => Static<Schema> {
  return liveFile(path, (text) => parseChecked(schema, text, path))
}
