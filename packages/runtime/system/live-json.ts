import type { Static, TSchema } from 'typebox'
import { parseValidJson } from '../formats/schema.ts'
import { liveFile } from './live-file.ts'

export function liveJson<Schema extends TSchema>(path: string, schema: Schema): () => Static<Schema> {
  return liveFile(path, (text) => parseValidJson(schema, text, path))
}
