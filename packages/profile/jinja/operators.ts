import { type PythonValue, Tuple } from '#runtime/formats/python'
import { untaint } from '../escaping/taint.ts'
import { percentFormat } from './formatting.ts'
import { entryOf, isInSet, isSet, keyIn } from './hashing.ts'
import { type Argument, asInteger, asString, defined, iterate, textOf, typeName } from './objects.ts'

type Numeric = bigint | number | boolean
const MAX_LENGTH = 10_000_000

export function isNumeric(value: Argument): value is Numeric {
  return typeof value === 'bigint' || typeof value === 'number' || typeof value === 'boolean'
}

function isSequence(value: PythonValue): value is PythonValue[] | Tuple {
  return Array.isArray(value) || value instanceof Tuple
}

export function isTruthy(argument: Argument): boolean {
  const value = defined(argument ?? null)
  if (value instanceof Map) return value.size > 0
  return isSequence(value) ? iterate(value).length > 0 : Boolean(value)
}

export function equal(left: PythonValue, right: PythonValue): boolean {
  const a = defined(left)
  const b = defined(right)
  if (typeof a === 'string' && typeof b === 'string') return a.length === b.length && untaint(a) === untaint(b)
  if (isNumeric(a) && isNumeric(b)) return compare(a, b) === 0
  if (typeName(a) !== typeName(b)) return false
  if (a instanceof Map && b instanceof Map) {
    return (
      a.size === b.size && [...a].every(([key, item]) => b.has(keyIn(b, key)) && equal(item, entryOf(b, key) ?? null))
    )
  }
  if (!isSequence(a)) return a === b
  const first = iterate(a)
  const second = iterate(b)
  if (first.length !== second.length) return false
  if (isSet(first) && isSet(second)) return first.every((item) => isInSet(second, item))
  return first.every((item, index) => equal(item, second[index] ?? null))
}

function unsupported(operation: string, a: PythonValue, b: PythonValue): Error {
  return new Error(`${operation} does not work on ${typeName(defined(a))} and ${typeName(defined(b))}.`)
}

export function compare(a: PythonValue, b: PythonValue): number {
  const order = <T>(x: T, y: T): number => Number(x > y) - Number(x < y)
  if (isNumeric(a) && isNumeric(b)) return order(a, b)
  if (typeof a === 'string' && typeof b === 'string') return order(untaint(a), untaint(b))
  if (isSet(a) && isSet(b)) throw new Error('sets have no order here. Use "in" for each item.')
  if (!isSequence(a) || !isSequence(b)) throw unsupported('comparing', a, b)
  const first = iterate(a)
  const second = iterate(b)
  const at = first.findIndex((item, index) => index < second.length && !equal(item, second[index] ?? null))
  return at < 0 ? first.length - second.length : compare(first[at] ?? null, second[at] ?? null)
}

function contains(container: Argument, item: PythonValue): boolean {
  if (typeof container === 'string') return untaint(container).includes(untaint(asString(item)))
  if (container instanceof Map) return container.has(keyIn(container, item))
  const items = iterate(container)
  return isSet(items) ? isInSet(items, item) : items.some((own) => equal(own, item))
}

export type BinaryOperator = (a: PythonValue, b: PythonValue) => PythonValue

function arithmetic(
  symbol: string,
  whole: (a: bigint, b: bigint) => bigint | number,
  real: (a: number, b: number) => number,
): BinaryOperator {
  return (a, b) => {
    if (!isNumeric(a) || !isNumeric(b)) throw unsupported(`"${symbol}"`, a, b)
    if (['/', '//', '%'].includes(symbol) && !b) throw new Error('this divides by zero.')
    const areWhole = typeof a !== 'number' && typeof b !== 'number'
    return areWhole ? whole(BigInt(a), BigInt(b)) : real(Number(a), Number(b))
  }
}

const modulo = (a: bigint, b: bigint): bigint => ((a % b) + b) % b
const sum = arithmetic(
  '+',
  (a, b) => a + b,
  (a, b) => a + b,
)
const product = arithmetic(
  '*',
  (a, b) => a * b,
  (a, b) => a * b,
)
const remainder = arithmetic('%', modulo, (a, b) => a - b * Math.floor(a / b))

function joined(first: PythonValue[], second: PythonValue[]): PythonValue[] {
  boundedLength(first.length + second.length)
  return first.concat(second)
}

export function add(a: PythonValue, b: PythonValue): PythonValue {
  if (typeof a === 'string' && typeof b === 'string') return a + b
  if (Array.isArray(a) && Array.isArray(b)) return joined(a, b)
  return a instanceof Tuple && b instanceof Tuple ? new Tuple(joined(a.items, b.items)) : sum(a, b)
}

export function boundedLength(length: number): number {
  if (length > MAX_LENGTH) throw new Error(`this would make more than ${MAX_LENGTH} items.`)
  return Math.max(0, length)
}

function multiply(a: PythonValue, b: PythonValue): PythonValue {
  const [repeated, times] = isNumeric(a) ? [b, a] : [a, b]
  if (typeof repeated !== 'string' && !Array.isArray(repeated)) return product(a, b)
  const count = boundedLength(repeated.length * asInteger(times)) && asInteger(times)
  return typeof repeated === 'string' ? repeated.repeat(count) : Array.from({ length: count }, () => repeated).flat()
}

export const OPERATIONS: Record<string, BinaryOperator> = {
  '+': add,
  '-': arithmetic(
    '-',
    (a, b) => a - b,
    (a, b) => a - b,
  ),
  '*': multiply,
  '/': arithmetic(
    '/',
    (a, b) => Number(a) / Number(b),
    (a, b) => a / b,
  ),
  '//': arithmetic(
    '//',
    (a, b) => (a - modulo(a, b)) / b,
    (a, b) => Math.floor(a / b),
  ),
  '%': (a, b) => (typeof a === 'string' ? percentFormat(a, b) : remainder(a, b)),
  '**': arithmetic(
    '**',
    (a, b) => (b < 0n ? Number(a) ** Number(b) : a ** b),
    (a, b) => a ** b,
  ),
  '~': (a, b) => textOf(a) + textOf(b),
}

export const COMPARISONS: Record<string, (a: PythonValue, b: PythonValue) => boolean> = {
  '==': equal,
  '!=': (a, b) => !equal(a, b),
  '<': (a, b) => compare(a, b) < 0,
  '<=': (a, b) => compare(a, b) <= 0,
  '>': (a, b) => compare(a, b) > 0,
  '>=': (a, b) => compare(a, b) >= 0,
  in: (a, b) => contains(b, a),
  'not in': (a, b) => !contains(b, a),
}

export function slice(value: PythonValue, [from, to, by]: PythonValue[]): PythonValue {
  const items = iterate(value)
  const step = asInteger(by ?? 1n)
  if (step === 0) throw new Error("a slice's step cannot be zero.")
  const [lowest, highest] = step > 0 ? [0, items.length] : [-1, items.length - 1]
  function bound(limit: Argument, otherwise: number): number {
    if (limit === null || limit === undefined) return otherwise
    const index = asInteger(limit)
    return Math.min(highest, Math.max(lowest, index < 0 ? index + items.length : index))
  }
  const end = bound(to, step > 0 ? highest : lowest)
  const taken: PythonValue[] = []
  for (let at = bound(from, step > 0 ? lowest : highest); (end - at) * step > 0; at += step)
    taken.push(items[at] ?? null)
  if (typeof value === 'string') return taken.join('')
  return value instanceof Tuple ? new Tuple(taken) : taken
}
