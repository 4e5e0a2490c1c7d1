import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { isTrue } from '#runtime/formats/flags'
import { parseJson } from '#runtime/formats/json'
import { StateFile } from '#runtime/storage/state-file'
import type { ReleaseSchemas } from '#types/release'
import { folderOf, isAbsent, isWeb, readText, resolveLocation } from '../buildout/locations.ts'
import type { Value } from '../escaping/values.ts'

interface TypeEntry {
  request?: string
  description?: Value
  'software-type'?: string
  shared?: Value
  serialisation?: string
}

const MAX_DOCUMENTS = 100

/** Returns the file in which a built release keeps its schemas. */
export function schemaFile(releaseDirectory: string): StateFile<ReleaseSchemas> {
  return new StateFile(join(releaseDirectory, '.schemas.json'), 1)
}

function urlOf(location: string): string {
  return isWeb(location) ? location : pathToFileURL(location).href
}

async function readObject(location: string): Promise<Record<string, unknown>> {
  const value = parseJson(await readText(location), location)
  if (typeof value === 'object' && value !== null) return value as Record<string, unknown>
  throw new Error(`${location} must hold a JSON object.`)
}

function referencesIn(value: unknown): string[] {
  if (typeof value !== 'object' || value === null) return []
  return Object.entries(value).flatMap(([key, item]) =>
    key === '$ref' && typeof item === 'string' ? [item] : referencesIn(item),
  )
}

/** Rewrites `builtin:` references as file URLs, because the validator does not know that scheme. */
function withBuiltinsLocated(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(withBuiltinsLocated)
  const entries = Object.entries(value).map(([key, item]) => {
    if (key !== '$ref' || typeof item !== 'string' || !item.startsWith('builtin:'))
      return [key, withBuiltinsLocated(item)]
    return [key, item.replace(/^[^#]*/, (file) => urlOf(resolveLocation(file, '/')))]
  })
  return Object.fromEntries(entries)
}

/** Adds a schema to `documents`, and then every schema that it refers to. */
async function collect(url: string, documents: ReleaseSchemas['documents']): Promise<void> {
  if (documents[url]) return
  if (Object.keys(documents).length >= MAX_DOCUMENTS) throw new Error(`A release can have ${MAX_DOCUMENTS} schemas.`)
  const { id: _draft4Id, ...written } = await readObject(resolveLocation(url, '/'))
  const document = withBuiltinsLocated(written) as object
  documents[url] = { ...document, $id: url }
  for (const reference of referencesIn(document))
    await collect(new URL(reference, url).href.replace(/#.*/, ''), documents)
}

async function schemasNamedIn(descriptor: Record<string, unknown>, location: string): Promise<ReleaseSchemas> {
  const schemas: ReleaseSchemas = { types: [], documents: {} }
  for (const [key, entry] of Object.entries((descriptor['software-type'] ?? {}) as Record<string, TypeEntry>)) {
    if (!entry.request) continue
    const url = urlOf(resolveLocation(entry.request, folderOf(location)))
    await collect(url, schemas.documents)
    schemas.types.push({
      type: (entry['software-type'] ?? key).replace(/^RootSoftwareInstance$/, 'default'),
      shared: isTrue(entry.shared),
      ...(typeof entry.description === 'string' && { description: entry.description }),
      serialised: (entry.serialisation ?? descriptor.serialisation) === 'json-in-xml',
      url,
    })
  }
  return schemas
}

/** Loads the schemas that a `software.cfg.json` names. */
export async function loadSchemas(location: string): Promise<ReleaseSchemas> {
  return schemasNamedIn(await readObject(location), location)
}

/** Loads the schemas of a release. A release needs no `software.cfg.json`, but the schemas that it names must exist. */
export async function schemasBeside(softwareCfg: string): Promise<ReleaseSchemas> {
  const location = `${softwareCfg}.json`
  const descriptor = await readObject(location).catch((error) => (isAbsent(error) ? {} : Promise.reject(error)))
  return schemasNamedIn(descriptor, location)
}
