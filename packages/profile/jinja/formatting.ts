import { type PythonValue, Tuple } from '#runtime/formats/python'
import { guard, isGuarded, plain } from '../escaping/taint.ts'
import { entryOf } from './hashing.ts'
import { type Argument, asDictionary, defined, type Keywords, mismatch, reprOf, textOf } from './objects.ts'

interface Layout {
  kind: string
  fill: string
  align: string
  width: number
  precision: string | undefined
}

const BASES: Record<string, number> = { d: 10, i: 10, x: 16, X: 16, o: 8, b: 2 }

/** As `toFixed`, except that Python rounds an exact half to the even digit. */
export function fixedPoint(value: number, digits: number): string {
  const exact = value.toFixed(100)
  const end = exact.indexOf('.') + 1 + digits
  const kept = exact.slice(0, end).replace(/\.$/, '')
  const staysEven = /^50*$/.test(exact.slice(end)) && /[02468]$/.test(kept)
  return staysEven ? kept : value.toFixed(digits)
}

function unknownField(pattern: string, position: number): Error {
  return new Error(`the format at ${JSON.stringify(pattern.slice(position, position + 12))} is not supported.`)
}

function convert(value: Argument, { kind, precision }: Layout): string {
  const cutsText = kind === 's' || (kind === '' && typeof value === 'string')
  if (precision !== undefined && kind !== 'f' && !cutsText) throw new Error('a precision needs "f" or "s" here.')
  if (kind === 'r') return reprOf(value)
  if (kind === 's' || kind === '')
    return textOf(value).slice(0, precision === undefined ? undefined : Number(precision))
  if (typeof value !== 'bigint' && typeof value !== 'number' && typeof value !== 'boolean')
    throw mismatch('a number', value)
  if (kind === 'f') return fixedPoint(Number(value), Number(precision ?? 6))
  const digits = BigInt(typeof value === 'number' ? Math.trunc(value) : value).toString(BASES[kind])
  return kind === 'X' ? digits.toUpperCase() : digits
}

function lay(value: Argument, layout: Layout): string {
  const { fill, align, width } = layout
  const text = convert(value, layout)
  if (align === '<') return text.padEnd(width, fill)
  if (align === '^') return text.padStart((width + text.length) >> 1, fill).padEnd(width, fill)
  return fill === '0' && text.startsWith('-')
    ? `-${text.slice(1).padStart(width - 1, fill)}`
    : text.padStart(width, fill)
}

/** A pattern that a requester wrote is still a pattern, and all that comes of it is theirs. */
function fillIn(pattern: string, fields: RegExp, fill: (...parts: (string | undefined)[]) => string): string {
  const text = plain(pattern)
  const filled = text.replace(fields, (whole, ...parts) => {
    // The last choice of each expression is the bare mark.
    if (whole.length === 1) throw unknownField(text, parts.at(-2))
    return fill(whole, ...parts)
  })
  return isGuarded(pattern) ? guard(filled) : filled
}

const PERCENT_FIELD = /%(?:\(([^)]*)\))?([-0]*)(\d*)(?:\.(\d+))?([sdirfxXo%])|%/g

export function percentFormat(pattern: string, given: PythonValue): string {
  const values = given instanceof Tuple ? [...given.items] : [given]
  function field(_whole?: string, key?: string, flags = '', width = '', precision?: string, kind = ''): string {
    if (kind === '%') return '%'
    const value = key === undefined ? values.shift() : entryOf(asDictionary(given), key)
    const isLeft = flags.includes('-')
    const fill = flags.includes('0') && !isLeft && kind !== 's' ? '0' : ' '
    return lay(defined(value), { kind, precision, fill, width: Number(width), align: isLeft ? '<' : '>' })
  }
  const result = fillIn(pattern, PERCENT_FIELD, field)
  if (values.length > 0 && !(given instanceof Map)) throw new Error('"%" has more values than the text has places.')
  return result
}

const BRACE_FIELD = /\{\{|\}\}|\{(\w*)(!r|!s)?(?::(?:(.)?([<>^]))?(0)?(\d*)(?:\.(\d+))?([sdfxXob])?)?\}|[{}]/g

export function braceFormat(pattern: string, positional: PythonValue[], keywords: Keywords): string {
  let next = 0
  function field(whole = '', name?: string, conversion?: string, ...format: (string | undefined)[]): string {
    if (name === undefined) return whole.charAt(0)
    const [fill, align, zero, width, precision, kind = conversion?.charAt(1) ?? ''] = format
    const value = /^\d*$/.test(name) ? positional[name === '' ? next++ : Number(name)] : keywords.get(name)
    const side = align ?? (typeof value === 'string' ? '<' : '>')
    return lay(defined(value), { kind, precision, fill: fill ?? zero ?? ' ', align: side, width: Number(width ?? 0) })
  }
  return fillIn(pattern, BRACE_FIELD, field)
}
