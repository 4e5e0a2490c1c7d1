import { type PythonValue, Tuple } from '#runtime/formats/python'
import { isTainted, taint, untaint } from '../escaping/taint.ts'
import { entryOf } from './hashing.ts'
import { type Argument, asDictionary, defined, type Keywords, reprOf, textOf, typeMismatch } from './objects.ts'

interface FormatSpec {
  kind: string
  fill: string
  align: string
  width: number
  precision: string | undefined
}

const BASES: Record<string, number> = { d: 10, i: 10, x: 16, X: 16, o: 8, b: 2 }

/** Works like `toFixed`, except that an exact half is rounded to the even digit, as in Python. */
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

function convert(value: Argument, { kind, precision }: FormatSpec): string {
  const cutsText = kind === 's' || (kind === '' && typeof value === 'string')
  if (precision !== undefined && kind !== 'f' && !cutsText) throw new Error('a precision needs "f" or "s" here.')
  if (kind === 'r') return reprOf(value)
  if (kind === 's' || kind === '')
    return textOf(value).slice(0, precision === undefined ? undefined : Number(precision))
  if (typeof value !== 'bigint' && typeof value !== 'number' && typeof value !== 'boolean')
    throw typeMismatch('a number', value)
  if (kind === 'f') return fixedPoint(Number(value), Number(precision ?? 6))
  const digits = BigInt(typeof value === 'number' ? Math.trunc(value) : value).toString(BASES[kind])
  return kind === 'X' ? digits.toUpperCase() : digits
}

function formatValue(value: Argument, spec: FormatSpec): string {
  const { fill, align, width } = spec
  const text = convert(value, spec)
  if (align === '<') return text.padEnd(width, fill)
  if (align === '^') return text.padStart((width + text.length) >> 1, fill).padEnd(width, fill)
  return fill === '0' && text.startsWith('-')
    ? `-${text.slice(1).padStart(width - 1, fill)}`
    : text.padStart(width, fill)
}

/** Fills in the fields of a pattern. A tainted pattern still works, and taints the whole result. */
function fillIn(pattern: string, fields: RegExp, fill: (...parts: (string | undefined)[]) => string): string {
  const text = untaint(pattern)
  const filled = text.replace(fields, (whole, ...parts) => {
    // The last alternative of each regular expression matches a lone "%" or brace, which starts no known field.
    if (whole.length === 1) throw unknownField(text, parts.at(-2))
    return fill(whole, ...parts)
  })
  return isTainted(pattern) ? taint(filled) : filled
}

const PERCENT_FIELD = /%(?:\(([^)]*)\))?([-0]*)(\d*)(?:\.(\d+))?([sdirfxXo%])|%/g

export function percentFormat(pattern: string, operand: PythonValue): string {
  const values = operand instanceof Tuple ? [...operand.items] : [operand]
  function field(_whole?: string, key?: string, flags = '', width = '', precision?: string, kind = ''): string {
    if (kind === '%') return '%'
    const value = key === undefined ? values.shift() : entryOf(asDictionary(operand), key)
    const isLeft = flags.includes('-')
    const fill = flags.includes('0') && !isLeft && kind !== 's' ? '0' : ' '
    return formatValue(defined(value), { kind, precision, fill, width: Number(width), align: isLeft ? '<' : '>' })
  }
  const result = fillIn(pattern, PERCENT_FIELD, field)
  if (values.length > 0 && !(operand instanceof Map)) throw new Error('"%" has more values than the text has places.')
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
    return formatValue(defined(value), {
      kind,
      precision,
      fill: fill ?? zero ?? ' ',
      align: side,
      width: Number(width ?? 0),
    })
  }
  return fillIn(pattern, BRACE_FIELD, field)
}
