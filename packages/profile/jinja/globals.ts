import { type PythonValue, Tuple } from '#runtime/formats/python'
import { untaint } from '../escaping/taint.ts'
import { dumps } from '../escaping/values.ts'
import { setOf } from './hashing.ts'
import { keyFunction, sorted, updateDictionary } from './members.ts'
import {
  type Argument,
  asInteger,
  Callable,
  defined,
  iterate,
  type Keywords,
  native,
  reprOf,
  SimpleNamespace,
  textOf,
  toValue,
  typeMismatch,
  typeName,
  variadic,
} from './objects.ts'
import { add, boundedLength, isNumeric, isTruthy } from './operators.ts'

/** Python refuses to convert more digits than this. */
const MAX_DIGITS = 4300
const DIGITS = '0123456789abcdefghijklmnopqrstuvwxyz'
const PREFIXES: Record<number, string> = { 2: '0b', 8: '0o', 16: '0x' }

function numeralIn(value: Argument): string {
  const text = typeof defined(value) === 'string' ? untaint(textOf(value)) : ''
  return text
    .trim()
    .toLowerCase()
    .replace(/(?<=\d)_(?=\d)/g, '')
}

/** Returns undefined where Python would raise a ValueError. */
export function toFloat(value: Argument): number | undefined {
  if (isNumeric(value)) return Number(value)
  const text = numeralIn(value)
  return /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text) : undefined
}

export function toInteger(value: Argument, base: Argument = 10n): bigint | undefined {
  if (isNumeric(value)) return BigInt(typeof value === 'number' ? Math.trunc(value) : value)
  const radix = asInteger(base)
  if (radix < 2 || radix > DIGITS.length) throw new Error(`the base must be from 2 to ${DIGITS.length}.`)
  const form = new RegExp(`^([+-]?)(?:${PREFIXES[radix] ?? ''})?([${DIGITS.slice(0, radix)}]{1,${MAX_DIGITS}})$`)
  const [, sign, digits] = form.exec(numeralIn(value)) ?? []
  if (digits === undefined) return undefined
  const size = [...digits].reduce((sum, digit) => sum * BigInt(radix) + BigInt(DIGITS.indexOf(digit)), 0n)
  return sign === '-' ? -size : size
}

function strictly<T>(converted: T | undefined, value: Argument): T {
  if (converted === undefined) throw new Error(`${reprOf(value)} is not a number.`)
  return converted
}

export function extreme(items: PythonValue[], key: (item: PythonValue) => PythonValue, highest: boolean): PythonValue {
  const [first] = sorted(items, key, highest)
  if (first === undefined) throw new Error('the list is empty.')
  return first
}

export function absolute(value: Argument): PythonValue {
  if (!isNumeric(value)) throw typeMismatch('a number', value)
  return typeof value === 'number' ? Math.abs(value) : BigInt(value) * (Number(value) < 0 ? -1n : 1n)
}

function range(...bounds: Argument[]): PythonValue {
  const [start = 0, stop = 0, step = 1] = (bounds.length === 1 ? [0n, ...bounds] : bounds).map(asInteger)
  if (step === 0) throw new Error("a range's step cannot be zero.")
  const length = boundedLength(Math.ceil((stop - start) / step))
  return Array.from({ length }, (_unused, index) => BigInt(start + index * step))
}

function zip(...lists: Argument[]): PythonValue {
  const columns = lists.map(iterate)
  const length = lists.length > 0 ? Math.min(...columns.map((column) => column.length)) : 0
  return Array.from({ length }, (_unused, index) => new Tuple(columns.map((column) => column[index] ?? null)))
}

function extremeOf(highest: boolean): Callable {
  return new Callable((values, keywords) =>
    extreme(values.length === 1 ? iterate(values[0]) : values, keyFunction(keywords.get('key')), highest),
  )
}

function namespace(positional: PythonValue[], keywords: Keywords): SimpleNamespace {
  const entries = [...updateDictionary(new Map(), positional, keywords)].map(([name, value]) => [
    untaint(textOf(name)),
    value,
  ])
  return new SimpleNamespace('namespace', Object.fromEntries(entries))
}

const TYPES = {
  str: native((value = '') => textOf(value), ''),
  int: native((value = 0n, base) => strictly(toInteger(value, base), value), '', 'base'),
  float: native((value = 0) => strictly(toFloat(value), value), ''),
  bool: native(isTruthy),
  list: native((items = []) => [...iterate(items)], ''),
  tuple: native((items = []) => new Tuple([...iterate(items)]), ''),
  dict: new Callable((positional, keywords) => updateDictionary(new Map(), positional, keywords)),
}

function isInstance(value: Argument, types: Argument): boolean {
  const wanted = (types instanceof Tuple ? types.items : [types]).map(defined)
  const names = [typeName(defined(value)), ...(typeof value === 'boolean' ? ['int'] : [])]
  return Object.entries(TYPES).some(([name, type]) => names.includes(name) && wanted.includes(type))
}

/** Python's built-in functions, which SlapOS gives to every template, with its own `assert` and `dumps`. */
export const GLOBALS: Record<string, PythonValue> = {
  ...TYPES,
  abs: native(absolute),
  all: native((items) => iterate(items).every(isTruthy)),
  any: native((items) => iterate(items).some(isTruthy)),
  enumerate: native(
    (items, start = 0n) => iterate(items).map((item, index) => new Tuple([add(start, BigInt(index)), item])),
    'iterable',
    'start',
  ),
  isinstance: native(isInstance),
  len: native((items) => BigInt(items instanceof Map ? items.size : iterate(items).length)),
  max: extremeOf(true),
  min: extremeOf(false),
  namespace: new Callable(namespace),
  range: native(range, '', '', ''),
  repr: native(reprOf),
  reversed: native((items) => iterate(items).toReversed()),
  set: native((items = []) => setOf(iterate(items)), ''),
  sorted: native((items, key, reverse) => sorted(iterate(items), keyFunction(key), reverse), '', 'key', 'reverse'),
  sum: native((items, start = 0n) => iterate(items).reduce(add, start), '', 'start'),
  zip: variadic(zip),
  dumps: native((value) => dumps(toValue(defined(value)))),
  assert: native((condition, message) => {
    if (!isTruthy(condition)) throw new Error(textOf(message ?? 'an assertion failed.'))
    return ''
  }),
}
