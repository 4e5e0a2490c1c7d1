import type { Static, TSchema } from 'typebox'
import { Check, Errors } from 'typebox/value'
import { describeError, UserError } from './errors.ts'
import { liveFile } from './files.ts'

interface Violation {
  instancePath: string
  message?: string
}

export function describeViolations(violations: readonly Violation[]): string {
  const sentences = violations.map(({ instancePath, message }) => `${instancePath.slice(1)} ${message}`.trim())
  return [...new Set(sentences)].slice(0, 5).join('; ')
}

function invalid(name: string, reason: string): UserError {
  return new UserError({ code: 'INVALID_DATA', message: `${name} is invalid: ${reason}.` })
}

export function checked<Schema extends TSchema>(schema: Schema, value: unknown, name: string): Static<Schema> {
  if (Check(schema, value)) return value
  throw invalid(name, describeViolations(Errors(schema, value)))
}

export function parseChecked<Schema extends TSchema>(schema: Schema, json: string, name: string): Static<Schema> {
  let value: unknown
  try {
    value = JSON.parse(json)
  } catch (error) {
    // The parser quotes the text around the fault, which can be a secret.
    throw invalid(name, `it is not JSON${/ at position \d+/.exec(describeError(error))?.[0] ?? ''}`)
  }
  return checked(schema, value, name)
}

export function liveJson<Schema extends TSchema>(path: string, schema: Schema): () => Static<Schema> {
  return liveFile(path, (text) => parseChecked(schema, text, path))
}
