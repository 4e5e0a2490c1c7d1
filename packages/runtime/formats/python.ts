/** A Python value, as SlapOS calls and templates hold it. An int is a `bigint`, and a float is a `number`. */
export type PythonValue = null | boolean | bigint | number | string | PythonValue[] | Tuple | Dictionary | PythonObject

export type Dictionary = Map<PythonValue, PythonValue>

export class Tuple {
  constructor(readonly items: PythonValue[]) {}
}

export class PythonObject {
  constructor(readonly className: string) {}
}

export function dictionary(entries: Record<string, PythonValue>): Dictionary {
  return new Map(Object.entries(entries))
}

function floatRepr(value: number): string {
  if (Number.isNaN(value)) return 'nan'
  if (!Number.isFinite(value)) return value > 0 ? 'inf' : '-inf'
  if (value === 0) return Object.is(value, -0) ? '-0.0' : '0.0'
  const size = Math.abs(value)
  if (size < 1e-4 || size >= 1e16) return value.toExponential().replace(/e([+-])(\d)$/, 'e$10$2')
  return Number.isInteger(value) ? `${value}.0` : String(value)
}

const NAMED_ESCAPES = new Map([
  ['\\', '\\\\'],
  ['\n', '\\n'],
  ['\r', '\\r'],
  ['\t', '\\t'],
])

function escapeCharacter(character: string): string {
  const code = character.codePointAt(0) ?? 0
  const hex = code.toString(16)
  if (code < 0x100) return NAMED_ESCAPES.get(character) ?? `\\x${hex.padStart(2, '0')}`
  return code < 0x10000 ? `\\u${hex.padStart(4, '0')}` : `\\U${hex.padStart(8, '0')}`
}

function stringRepr(text: string): string {
  const quote = text.includes("'") && !text.includes('"') ? '"' : "'"
  const escaped = text.replace(/(?! )[\\\p{C}\p{Z}]/gu, escapeCharacter).replaceAll(quote, `\\${quote}`)
  return quote + escaped + quote
}

export function repr(value: PythonValue): string {
  if (value === null) return 'None'
  if (typeof value === 'boolean') return value ? 'True' : 'False'
  if (typeof value === 'bigint') return value.toString()
  if (typeof value === 'number') return floatRepr(value)
  if (typeof value === 'string') return stringRepr(value)
  if (Array.isArray(value)) return `[${value.map(repr).join(', ')}]`
  if (value instanceof Tuple) return `(${value.items.map(repr).join(', ')}${value.items.length === 1 ? ',' : ''})`
  if (value instanceof Map) return `{${[...value].map(([key, item]) => `${repr(key)}: ${repr(item)}`).join(', ')}}`
  return `<${value.className}>`
}

/** Converts a value as Python's `str` does, which is how SlapOS stores a parameter that is not text. */
export function pythonText(value: PythonValue): string {
  return typeof value === 'string' ? value : repr(value)
}

/**
 * Converts parsed JSON to Python values. JavaScript does not tell 7.0 from 7, so every safe whole number becomes an
 * int. The function `text` converts each string, keys included.
 */
export function fromJson(value: unknown, text: (string: string) => string = String): PythonValue {
  if (typeof value === 'string') return text(value)
  if (typeof value === 'boolean') return value
  if (typeof value === 'number') return Number.isSafeInteger(value) ? BigInt(value) : value
  if (Array.isArray(value)) return value.map((item) => fromJson(item, text))
  return value ? new Map(Object.entries(value).map(([key, item]) => [text(key), fromJson(item, text)])) : null
}
