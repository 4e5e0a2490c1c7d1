import type { Static, TSchema } from 'typebox'
import { Compile } from 'typebox/compile'
import { Check, Errors } from 'typebox/value'
import { invalidData, parseJson } from './json.ts'

interface Violation {
  instancePath: string
  message?: string
}

export function describeViolations(violations: readonly Violation[]): string {
  const sentences = violations.map(({ instancePath, message }) => `${instancePath.slice(1)} ${message}`.trim())
  return [...new Set(sentences)].slice(0, 5).join('; ').slice(0, 1000)
}

/** Returns the value if it fits the schema, and otherwise throws an error that calls the value `name`. */
export function requireValid<Schema extends TSchema>(schema: Schema, value: unknown, name: string): Static<Schema> {
  if (Check(schema, value)) return value
  throw invalidData(name, describeViolations(Errors(schema, value)))
}

/** Returns a validator for a schema that is used often enough to be worth compiling. */
export function compileValidator<Schema extends TSchema>(
  schema: Schema,
): (value: unknown, name: string) => Static<Schema> {
  const compiled = Compile(schema)
  return (value, name) => (compiled.Check(value) ? (value as Static<Schema>) : requireValid(schema, value, name))
}

export function parseValidJson<Schema extends TSchema>(schema: Schema, json: string, name: string): Static<Schema> {
  return requireValid(schema, parseJson(json, name), name)
}
