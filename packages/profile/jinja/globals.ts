import { type PythonValue, Tuple } from '#runtime/python'
import { plain } from '../guarded.ts'
import { dumps } from '../values.ts'
import { setOf } from './lookup.ts'
import { keyFunction, sorted, update } from './members.ts'
import {
  type Argument,
  asInteger,
  Bag,
  Callable,
  defined,
  itemsOf,
  mismatch,
  native,
  reprOf,
  textOf,
  toValue,
  typeName,
} from './objects.ts'
import { add, boundedLength, isNumeric, isTruthy } from './operators.ts'

/** Undefined where Python would raise a ValueError. */
export function toFloat(value: Argument): number | undefined {
  if (isNumeric(value)) return Number(value)
  const text = typeof defined(value) === 'string' ? plain(textOf(value)).trim() : ''
  return /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text) : undefined
}

export function toInteger(value: Argument, base: Argument = 10n): bigint | undefined {
  if (isNumeric(value)) return BigInt(typeof value === 'number' ? Math.trunc(value) : value)
  const text = typeof defined(value) === 'string' ? plain(textOf(value)).trim() : ''
  const prefix = { 2: '0b', 8: '0o', 16: '0x' }[asInteger(base)] ?? ''
  const [, sign, digits] = new RegExp(`^([+-]?)(?:${prefix})?([\\d${prefix ? 'a-f' : ''}]+)$`, 'i').exec(text) ?? []
  return digits === undefined ? undefined : BigInt(prefix + digits) * (sign === '-' ? -1n : 1n)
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
  if (!isNumeric(value)) throw mismatch('a number', value)
  return typeof value === 'number' ? Math.abs(value) : BigInt(value) * (Number(value) < 0 ? -1n : 1n)
}

function range(...bounds: Argument[]): PythonValue {
  const [start = 0, stop = 0, step = 1] = (bounds.length === 1 ? [0n, ...bounds] : bounds).map(asInteger)
  const length = boundedLength(Math.ceil((stop - start) / step))
  return Array.from({ length }, (_unused, index) => BigInt(start + index * step))
}

function zip(...lists: Argument[]): PythonValue {
  const columns = lists.map(itemsOf)
  const length = lists.length > 0 ? Math.min(...columns.map((column) => column.length)) : 0
  return Array.from({ length }, (_unused, index) => new Tuple(columns.map((column) => column[index] ?? null)))
}

function extremeOf(highest: boolean): Callable {
  return new Callable((values, keywords) =>
    extreme(values.length === 1 ? itemsOf(values[0]) : values, keyFunction(keywords.get('key')), highest),
  )
}

const TYPES = {
  str: native((value = '') => textOf(value)),
  int: native((value = 0n, base) => strictly(toInteger(value, base), value)),
  float: native((value = 0) => strictly(toFloat(value), value)),
  bool: native(isTruthy),
  list: native((items = []) => [...itemsOf(items)]),
  tuple: native((items = []) => new Tuple([...itemsOf(items)])),
  dict: new Callable((positional, keywords) => update(new Map(), positional, keywords)),
}

function isInstance(value: Argument, types: Argument): boolean {
  const type = new Map(Object.entries(TYPES)).get(typeName(defined(value)))
  return (types instanceof Tuple ? types.items : [types]).some((one) => one === type)
}

/** Python's built-in functions, which SlapOS gives to every template, with its own `assert` and `dumps`. */
export const GLOBALS: Record<string, PythonValue> = {
  ...TYPES,
  abs: native(absolute),
  all: native((items) => itemsOf(items).every(isTruthy)),
  any: native((items) => itemsOf(items).some(isTruthy)),
  enumerate: native(
    (items, start = 0n) => itemsOf(items).map((item, index) => new Tuple([add(start, BigInt(index)), item])),
    'iterable',
    'start',
  ),
  isinstance: native(isInstance),
  len: native((items) => BigInt(items instanceof Map ? items.size : itemsOf(items).length)),
  max: extremeOf(true),
  min: extremeOf(false),
  namespace: new Callable((_positional, keywords) => new Bag('namespace', Object.fromEntries(keywords))),
  range: native(range),
  repr: native(reprOf),
  reversed: native((items) => itemsOf(items).toReversed()),
  set: native((items = []) => setOf(itemsOf(items))),
  sorted: native((items, key, reverse) => sorted(itemsOf(items), keyFunction(key), reverse), '', 'key', 'reverse'),
  sum: native((items, start = 0n) => itemsOf(items).reduce(add, start)),
  zip: native(zip),
  dumps: native((value) => dumps(toValue(defined(value)))),
  assert: native((condition, message = 'an assertion failed.') => {
    if (!isTruthy(condition)) throw new Error(textOf(message))
    return ''
  }),
}
