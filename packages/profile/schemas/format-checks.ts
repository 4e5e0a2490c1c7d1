import { describeError } from '#runtime/errors'
import { CRON_REMEDY, nextCronTime } from '#runtime/formats/cron'
import { parseSecondsOrDuration } from '#runtime/formats/durations'
import { RETENTION_REMEDY, readRetention } from '#runtime/formats/retention'
import { SECOND } from '#runtime/time'
import type { TextMap } from '#types/common'
import type { ReleaseSchemas } from '#types/release'
import { fieldsOf, type ParameterField, type RequestKind, schemaTypeOf } from './fields.ts'
import { parameterTexts, quotedText } from './parameter-texts.ts'
import type { Violation } from './validation.ts'

interface Format {
  /** Returns whether the text has this format. It may throw instead of returning false, to give a reason. */
  accepts(text: string, field: ParameterField): boolean
  remedy(field: ParameterField): string
}

/** The length is limited because the master checks these values while other changes wait. */
const MAX_LENGTH = 2000

function isWithin(value: number, { minimum = 0, maximum = Number.MAX_SAFE_INTEGER / SECOND }: ParameterField): boolean {
  return value >= minimum && value <= maximum
}

function rangeOf({ minimum = 0, maximum }: ParameterField): string {
  return maximum === undefined ? `of at least ${minimum}` : `from ${minimum} to ${maximum}`
}

function exampleOf({ defaultText }: ParameterField): string {
  return defaultText && `, such as ${defaultText}`
}

const FORMATS: Record<string, Format> = {
  'slapstack:cron': {
    accepts: (text) => nextCronTime(text, Date.now()) > 0,
    remedy: () => CRON_REMEDY,
  },
  'slapstack:retention': {
    accepts: (text) => readRetention(text) !== undefined,
    remedy: () => RETENTION_REMEDY,
  },
  'slapstack:duration': {
    accepts: (text, field) => isWithin((parseSecondsOrDuration(text) ?? Number.NaN) / SECOND, field),
    remedy: (field) => `Give a time ${rangeOf(field)} s, as seconds or in s, m, h, D, W, M or Y${exampleOf(field)}.`,
  },
  'slapstack:number': {
    accepts: (text, field) => text.trim() !== '' && isWithin(Number(text), field),
    remedy: (field) => `Give a number ${rangeOf(field)}${exampleOf(field)}.`,
  },
  'slapstack:count': {
    accepts: (text, field) => /^(0|[1-9]\d*)$/.test(text.trim()) && isWithin(Number(text), field),
    remedy: (field) => `Give a whole number ${rangeOf(field)}${exampleOf(field)}.`,
  },
  'slapstack:choice': {
    accepts: (text, { choices }) => ['', ...choices].some((one) => one.toLowerCase() === text.trim().toLowerCase()),
    remedy: ({ choices }) => `Give one of: ${choices.join(', ')}.`,
  },
}

function violationsOf(field: ParameterField, format: Format, text: string): Violation[] {
  let reason = ''
  try {
    if (text.length > MAX_LENGTH) throw new Error(`it is longer than ${MAX_LENGTH} characters`)
    if (format.accepts(text, field)) return []
  } catch (error) {
    reason = ` (${describeError(error).slice(0, 200)})`
  }
  const { key } = field
  return [{ key, text: `The parameter "${key}" cannot be ${quotedText(text)}${reason}. ${format.remedy(field)}` }]
}

/**
 * Returns a violation for each value that lacks the `format` which its schema names. A value that the service already
 * stores is let through, so that the service can still be stopped, changed and mended.
 */
export function formatViolations(
  schemas: ReleaseSchemas,
  kind: RequestKind,
  wanted: TextMap,
  stored: TextMap = {},
): Violation[] {
  const type = schemaTypeOf(schemas, kind)
  if (!type) return []
  const texts = parameterTexts(type, wanted)
  const before = parameterTexts(type, stored)
  return fieldsOf(schemas, type).flatMap((field) => {
    const format = Object.hasOwn(FORMATS, field.format) ? FORMATS[field.format] : undefined
    const text = texts.get(field.key)
    return format && text && text !== before.get(field.key) ? violationsOf(field, format, text) : []
  })
}
