import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { OutputUnit, Schema } from '@cfworker/json-schema'
import { StateFile } from '#runtime/format'
import { parseJson } from '#runtime/json'
import type { TextMap } from '#types/common'
import { folderOf, isAbsent, isWeb, readText, resolveLocation } from './locations.ts'
import { didYouMean } from './suggest.ts'
import { isTrue, type Options, type Value } from './values.ts'

interface TypeEntry {
  request?: string
  'software-type'?: string
  shared?: Value
  serialisation?: string
}

/** A release's `software.cfg.json`, with all the schemas that it leads to. */
export interface ReleaseSchemas {
  types: { type: string; shared: boolean; serialised: boolean; url: string }[]
  documents: Record<string, Schema>
}

export interface Verdict {
  /** With numbers and flags where the schema asks for them. */
  values: Options
  defaults: Options
  problems: string[]
}

const MAX_DOCUMENTS = 100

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

async function collect(url: string, documents: ReleaseSchemas['documents']): Promise<void> {
  if (documents[url]) return
  if (Object.keys(documents).length >= MAX_DOCUMENTS) throw new Error(`A release can have ${MAX_DOCUMENTS} schemas.`)
  const { id: _draft4Id, ...document } = await readObject(resolveLocation(url, '/'))
  documents[url] = { ...document, $id: url }
  for (const reference of referencesIn(document))
    await collect(new URL(reference, url).href.replace(/#.*/, ''), documents)
}

export async function loadSchemas(location: string): Promise<ReleaseSchemas> {
  const descriptor = await readObject(location)
  const schemas: ReleaseSchemas = { types: [], documents: {} }
  for (const [key, entry] of Object.entries((descriptor['software-type'] ?? {}) as Record<string, TypeEntry>)) {
    if (!entry.request) continue
    const url = urlOf(resolveLocation(entry.request, folderOf(location)))
    await collect(url, schemas.documents)
    schemas.types.push({
      type: (entry['software-type'] ?? key).replace(/^RootSoftwareInstance$/, 'default'),
      shared: isTrue(entry.shared),
      serialised: (entry.serialisation ?? descriptor.serialisation) === 'json-in-xml',
      url,
    })
  }
  return schemas
}

/** A release need not have any. */
export async function schemasBeside(softwareCfg: string): Promise<ReleaseSchemas> {
  try {
    await readText(`${softwareCfg}.json`)
  } catch (error) {
    if (isAbsent(error)) return { types: [], documents: {} }
  }
  return loadSchemas(`${softwareCfg}.json`)
}

/** An empty parameter is no parameter. */
export function givenParameters(parameters: TextMap): TextMap {
  return Object.fromEntries(Object.entries(parameters).filter(([, value]) => value !== ''))
}

/** Structured values travel as JSON under the key `_`. */
export function unwrap(values: TextMap): Options {
  if (!values._) return values
  const inner = parseJson(values._, 'The parameter "_"')
  if (typeof inner === 'object' && inner !== null && !Array.isArray(inner)) return inner as Options
  throw new Error('The parameter "_" must hold a JSON object.')
}

function keyOf({ instanceLocation }: OutputUnit): string {
  return decodeURIComponent(instanceLocation.slice(2)).replaceAll('~1', '/').replaceAll('~0', '~')
}

function typed(text: Value | undefined): Value | undefined {
  try {
    return typeof text === 'string' ? JSON.parse(text.replace(/^(True|False)$/, (flag) => flag.toLowerCase())) : text
  } catch {
    return text
  }
}

const SUMMARIES = ['$ref', 'properties', 'patternProperties', 'additionalProperties', 'items', 'allOf', 'if']

function describe(error: OutputUnit, known: string[]): string {
  const key = keyOf(error)
  if (error.keyword === 'false') return `The parameter "${key}" is unknown.${didYouMean(key, known)}`
  const [, required] = /required property "(.*)"/.exec(error.error) ?? []
  if (required) return `The parameter "${[key, required].filter(Boolean).join('/')}" is required.`
  const reason = error.error.replace(/^Instance type "\w+" is invalid\. /, '').replace(/^Instance/, 'It')
  return `${key ? `The parameter "${key}" is` : 'The parameters are'} wrong: ${reason.replace(/ +/g, ' ')}`
}

export type Judge = (parameters: TextMap) => Verdict

/** Undefined where the release has no schema for this type. */
export async function judgeFor(schemas: ReleaseSchemas, type: string, shared: boolean): Promise<Judge | undefined> {
  const entry = schemas.types.find((candidate) => candidate.type === type && candidate.shared === shared)
  const schema = entry && schemas.documents[entry.url]
  if (!schema) return undefined
  const { Validator } = await import('@cfworker/json-schema')
  const validator = new Validator(
    structuredClone(schema),
    /draft-04/.test(schema.$schema ?? '') ? '4' : '2019-09',
    false,
  )
  for (const other of Object.values(schemas.documents))
    if (other !== schema) validator.addSchema(structuredClone(other))
  const properties = Object.entries(schema.properties ?? {})
  const known = properties.map(([key]) => key)
  const defaults = properties.flatMap(([key, one]) =>
    typeof one === 'object' && 'default' in one ? [[key, one.default]] : [],
  )

  return (parameters) => {
    const given = givenParameters(parameters)
    const isJson = entry.serialised && '_' in given
    const values = new Map(Object.entries(isJson ? unwrap(given) : given))
    const errors = (): OutputUnit[] => validator.validate(Object.fromEntries(values)).errors
    // A flat parameter is text, and stands for the number or flag that it spells.
    for (const error of isJson ? [] : errors()) {
      const value = ['type', 'enum', 'const'].includes(error.keyword) ? typed(given[keyOf(error)]) : undefined
      if (value !== undefined) values.set(keyOf(error), value)
    }
    // The library also calls a known key additional once its value is wrong.
    const isCause = (error: OutputUnit): boolean =>
      !SUMMARIES.includes(error.keyword) && !(error.keyword === 'false' && known.includes(keyOf(error)))
    const problems = [
      ...new Set(
        errors()
          .filter(isCause)
          .map((error) => describe(error, known)),
      ),
    ].slice(0, 10)
    return { values: Object.fromEntries(values), defaults: Object.fromEntries(defaults), problems }
  }
}

/** By type, since a host can have thousands of guests and a judge is costly to make. */
export async function guestJudges(
  schemas: ReleaseSchemas,
  guests: { type: string }[],
): Promise<Map<string, Judge | undefined>> {
  const judges = new Map<string, Judge | undefined>()
  for (const { type } of guests) if (!judges.has(type)) judges.set(type, await judgeFor(schemas, type, true))
  return judges
}
