import type { Schema } from '@cfworker/json-schema'
import type { ReleaseSchemas, SoftwareType } from '#types/release'

export type FieldKind = 'line' | 'lines' | 'password' | 'number' | 'choice' | 'json'

/** One parameter, as forms and references show it. */
export interface ParameterField {
  key: string
  title: string
  description: string
  /** The group is empty for the main parameters. */
  group: string
  kind: FieldKind
  /** Whether the value is a string in JSON. */
  isText: boolean
  choices: string[]
  defaultText: string
  isRequired: boolean
  format: string
  minimum: number | undefined
  maximum: number | undefined
  /** A pattern such as `-sla-N-KEY` stands for many keys, so a form has no input for it. */
  isPattern: boolean
}

export type RequestKind = Pick<SoftwareType, 'type' | 'shared'>

interface LocatedSchema {
  schema: Schema
  url: string
}

/** The limit ends the search in a schema that refers to itself. */
const MAX_PARTS = 200

function resolveReference({ documents }: ReleaseSchemas, reference: string, base: string): LocatedSchema[] {
  const [url = '', pointer = ''] = (URL.parse(reference, base)?.href ?? '').split('#')
  let schema: Schema | undefined = documents[url]
  for (const step of pointer.split('/').slice(1)) {
    schema = schema?.[decodeURIComponent(step).replaceAll('~1', '/').replaceAll('~0', '~')]
  }
  return schema ? [{ schema, url }] : []
}

/** Returns a schema and all the schemas that it includes through `$ref` and `allOf`. */
function partsOf(schemas: ReleaseSchemas, start: LocatedSchema): LocatedSchema[] {
  const parts = [start]
  for (const { schema, url } of parts) {
    if (parts.length > MAX_PARTS) break
    if (typeof schema?.$ref === 'string') parts.push(...resolveReference(schemas, schema.$ref, url))
    if (Array.isArray(schema?.allOf)) parts.push(...schema.allOf.map((part) => ({ schema: part, url })))
  }
  return parts.filter(({ schema }) => typeof schema === 'object' && schema !== null)
}

export function schemaPartsOf(schemas: ReleaseSchemas, { url }: SoftwareType): Schema[] {
  return partsOf(schemas, { schema: schemas.documents[url] ?? {}, url }).map(({ schema }) => schema)
}

/** Returns the type whose schema describes a request: the request's own, or one that lists it in `otherTypes`. */
export function schemaTypeOf(schemas: ReleaseSchemas, { type, shared }: RequestKind): SoftwareType | undefined {
  const alike = schemas.types.filter((one) => one.shared === shared)
  const namesIt = ({ url }: SoftwareType): boolean => [schemas.documents[url]?.otherTypes].flat().includes(type)
  return alike.find((one) => one.type === type) ?? alike.find(namesIt)
}

export function asText(value: unknown): string {
  return typeof value === 'string' ? value : (JSON.stringify(value) ?? '')
}

function kindOf(schema: Schema, types: unknown[]): FieldKind {
  if (Array.isArray(schema.enum) || types.includes('boolean')) return 'choice'
  if (types.includes('integer') || types.includes('number')) return 'number'
  if (types.includes('object') || types.includes('array')) return 'json'
  if (schema.textarea) return 'lines'
  return schema.format === 'password' || schema.writeOnly ? 'password' : 'line'
}

function fieldOf(key: string, schema: Schema, isRequired: boolean): ParameterField {
  const types = [schema.type ?? typeof (schema.enum?.[0] ?? '')].flat()
  const impliedChoices = types.includes('boolean') ? [true, false] : []
  const choices = Array.isArray(schema.enum) ? schema.enum : impliedChoices
  return {
    key,
    title: asText(schema.title) || key,
    description: asText(schema.description),
    group: asText(schema.group),
    kind: kindOf(schema, types),
    isText: types.includes('string'),
    choices: choices.map(asText),
    defaultText: asText(schema.default),
    isRequired,
    format: asText(schema.format),
    minimum: schema.minimum,
    maximum: schema.maximum,
    isPattern: false,
  }
}

export function fieldsOf(schemas: ReleaseSchemas, { url }: SoftwareType): ParameterField[] {
  const parts = partsOf(schemas, { schema: schemas.documents[url] ?? {}, url })
  const required = parts.flatMap(({ schema }) => schema.required ?? [])
  const fields = new Map<string, ParameterField>()
  for (const part of parts) {
    const whole = (schema: Schema | boolean): Schema => {
      const included = partsOf(schemas, { schema: schema as Schema, url: part.url })
      return Object.assign({}, ...included.reverse().map((one) => one.schema))
    }
    for (const [key, schema] of Object.entries(part.schema.properties ?? {})) {
      if (!fields.has(key)) fields.set(key, fieldOf(key, whole(schema), required.includes(key)))
    }
    for (const [pattern, schema] of Object.entries(part.schema.patternProperties ?? {})) {
      const field = fieldOf(pattern, whole(schema), false)
      fields.set(pattern, { ...field, key: field.title, isPattern: true })
    }
  }
  return [...fields.values()]
}

/** Groups the fields. The groups come in the order of their first fields. */
export function fieldGroupsOf(fields: readonly ParameterField[]): [string, ParameterField[]][] {
  const names = [...new Set(fields.map(({ group }) => group))]
  return names.map((name) => [name, fields.filter(({ group }) => group === name)])
}
