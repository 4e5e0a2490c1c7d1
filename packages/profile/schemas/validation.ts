import type { OutputUnit } from '@cfworker/json-schema'
import { parseJson } from '#runtime/formats/json'
import { withoutEmpty } from '#runtime/maps'
import type { TextMap } from '#types/common'
import type { ReleaseSchemas } from '#types/release'
import type { Options, Value } from '../escaping/values.ts'
import { didYouMean } from '../suggest.ts'

export interface Violation {
  /** The parameter that it lies in, or nothing if it is about them all. */
  key: string
  text: string
}

export interface ValidationResult {
  /** With numbers and flags where the schema asks for them. */
  values: Options
  defaults: Options
  flaws: Violation[]
}

const MAX_FLAWS = 10

/** A schema that is marked `advisory` only guides forms and references: its release checks those parameters itself. */
export function enforced({ types, documents }: ReleaseSchemas): ReleaseSchemas {
  const entries = Object.entries(documents).map(([url, schema]) => [url, schema.advisory ? { $id: url } : schema])
  return { types: types.filter(({ url }) => !documents[url]?.advisory), documents: Object.fromEntries(entries) }
}

/** Structured values travel as JSON under the key `_`. */
export function decodeParameters(values: TextMap): Options {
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

function describe(error: OutputUnit, known: string[]): Violation {
  const [, required] = /required property "(.*)"/.exec(error.error) ?? []
  const path = [keyOf(error), required].filter(Boolean).join('/')
  const key = known.includes(path) ? path : path.replace(/\/.*/s, '')
  if (error.keyword === 'false') return { key, text: `The parameter "${path}" is unknown.${didYouMean(path, known)}` }
  if (required) return { key, text: `The parameter "${path}" is required.` }
  const reason = error.error.replace(/^Instance type "\w+" is invalid\. /, '').replace(/^Instance/, 'It')
  return {
    key,
    text: `${path ? `The parameter "${path}" is` : 'The parameters are'} wrong: ${reason.replace(/ +/g, ' ')}`,
  }
}

export type ParameterValidator = (parameters: TextMap) => ValidationResult

/** Undefined where the release has no schema for this type. */
export async function validatorFor(
  schemas: ReleaseSchemas,
  type: string,
  shared: boolean,
): Promise<ParameterValidator | undefined> {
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
    const given = withoutEmpty(parameters)
    const isJson = entry.serialised && '_' in given
    const values = new Map(Object.entries(isJson ? decodeParameters(given) : given))
    const errors = (): OutputUnit[] => validator.validate(Object.fromEntries(values)).errors
    // A flat parameter is text, and stands for the number or flag that it spells.
    for (const error of isJson ? [] : errors()) {
      const value = ['type', 'enum', 'const'].includes(error.keyword) ? typed(given[keyOf(error)]) : undefined
      if (value !== undefined) values.set(keyOf(error), value)
    }
    // The library also calls a known key additional once its value is wrong.
    const isCause = (error: OutputUnit): boolean =>
      !SUMMARIES.includes(error.keyword) && !(error.keyword === 'false' && known.includes(keyOf(error)))
    const all = errors()
      .filter(isCause)
      .map((error) => describe(error, known))
    const flaws = [...new Map(all.map((flaw) => [flaw.text, flaw])).values()].slice(0, MAX_FLAWS)
    return { values: Object.fromEntries(values), defaults: Object.fromEntries(defaults), flaws }
  }
}

/** By type, since a host can have thousands of guests and a judge is costly to make. */
export async function guestJudges(
  schemas: ReleaseSchemas,
  guests: { type: string }[],
): Promise<Map<string, ParameterValidator | undefined>> {
  const judges = new Map<string, ParameterValidator | undefined>()
  for (const { type } of guests) if (!judges.has(type)) judges.set(type, await validatorFor(schemas, type, true))
  return judges
}
