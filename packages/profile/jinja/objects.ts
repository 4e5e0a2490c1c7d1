import { PythonObject, type PythonValue, pythonText, repr, Tuple } from '#runtime/formats/python'
import { formatCount } from '#runtime/formats/units'
import { isTainted, taint, untaint } from '../escaping/taint.ts'
import type { Value } from '../escaping/values.ts'
import { didYouMean } from '../suggest.ts'

export type Keywords = Map<string, PythonValue>

/** The value of a missing name. Only the filter `default` and the tests `defined` and `undefined` accept it. */
export class Undefined extends PythonObject {
  constructor(readonly explain: () => string) {
    super('Undefined')
  }
}

export class Callable extends PythonObject {
  constructor(readonly call: (positional: PythonValue[], keywords: Keywords) => PythonValue) {
    super('function')
  }
}

/** An object that is only its attributes: a module, a namespace or a loop. */
export class SimpleNamespace extends PythonObject {
  readonly attributes: Map<string, PythonValue>

  constructor(className: string, attributes: Record<string, PythonValue>) {
    super(className)
    this.attributes = new Map(Object.entries(attributes))
  }
}

export type Argument = PythonValue | undefined
export type Body = (...values: Argument[]) => PythonValue

/**
 * Wraps a function for templates. Its arguments can also be passed by `names`. Further arguments are refused, because
 * Python might act on them. `body.length` leaves out arguments that have a default, so a function with defaults must
 * list a name for each argument, with "" for a positional one.
 */
export function native(body: Body, ...names: string[]): Callable {
  const limit = Math.max(body.length, names.length)
  return new Callable((positional, keywords) => {
    if (positional.length > limit) throw new Error(`this takes ${formatCount(limit, 'argument')} at most here.`)
    const values: Argument[] = [...positional]
    for (const [name, value] of keywords) {
      if (!names.includes(name)) throw new Error(`there is no argument "${name}".${didYouMean(name, names)}`)
      values[names.indexOf(name)] = value
    }
    return body(...values)
  })
}

/** Wraps a function that takes any number of positional arguments. */
export function variadic(body: Body): Callable {
  return new Callable((positional, keywords) => {
    if (keywords.size > 0) throw new Error('this takes no argument by name.')
    return body(...positional)
  })
}

export function defined(value: Argument): PythonValue {
  if (value === undefined) throw new Error('an argument is missing.')
  if (value instanceof Undefined) throw new Error(value.explain())
  return value
}

export function typeName(value: PythonValue): string {
  if (value === null) return 'None'
  if (value instanceof PythonObject) return value.className
  if (value instanceof Map) return 'dict'
  if (value instanceof Tuple) return 'tuple'
  if (typeof value === 'object') return 'list'
  return { string: 'str', bigint: 'int', number: 'float', boolean: 'bool' }[typeof value as 'string']
}

export function typeMismatch(wanted: string, value: Argument): Error {
  return new Error(`${wanted} was expected, and this is of the type ${typeName(defined(value))}.`)
}

export function asString(value: Argument): string {
  if (typeof value === 'string') return value
  throw typeMismatch('text', value)
}

export function asInteger(value: Argument): number {
  if (typeof value === 'bigint' || typeof value === 'boolean') return Number(value)
  throw typeMismatch('a whole number', value)
}

export function asDictionary(value: Argument): Map<PythonValue, PythonValue> {
  if (value instanceof Map) return value
  throw typeMismatch('a dict', value)
}

export function iterate(value: Argument): PythonValue[] {
  if (Array.isArray(value)) return value
  if (value instanceof Tuple) return value.items
  if (value instanceof Map) return [...value.keys()]
  if (typeof value === 'string') return [...value]
  throw typeMismatch('a list', value)
}

export function dictionaryItems(dictionary: Map<PythonValue, PythonValue>): Tuple[] {
  return [...dictionary].map((pair) => new Tuple(pair))
}

export function mapText(value: PythonValue, convert: (text: string) => string): PythonValue {
  const inner = (item: PythonValue): PythonValue => mapText(item, convert)
  if (typeof value === 'string') return convert(value)
  if (Array.isArray(value)) return value.map(inner)
  if (value instanceof Tuple) return new Tuple(value.items.map(inner))
  return value instanceof Map ? new Map([...value].map(([key, item]) => [inner(key), inner(item)])) : defined(value)
}

/** Calls `work` with untainted values. If any of the values was tainted, the whole result is tainted. */
export function withUntainted(values: Argument[], work: Body): PythonValue {
  let wasTainted = false
  function untaintAndNote(text: string): string {
    wasTainted ||= isTainted(text)
    return untaint(text)
  }
  const result = work(...values.map((value) => (value === undefined ? value : mapText(value, untaintAndNote))))
  return wasTainted && !(result instanceof Undefined) ? mapText(result, taint) : result
}

export function reprOf(value: Argument): string {
  return asString(withUntainted([defined(value)], (untainted) => repr(defined(untainted))))
}

/** Converts a value as Python's `str` does. */
export function textOf(value: Argument): string {
  return typeof value === 'string' ? value : reprOf(value)
}

/** Converts to the value of an option, in which text inside a list or a map is untainted. */
export function toValue(value: PythonValue, isInner = false): Value {
  if (typeof value === 'string') return isInner ? untaint(value) : value
  if (typeof value === 'bigint') return Number(value)
  if (value === null || typeof value !== 'object') return value
  if (value instanceof PythonObject) throw typeMismatch('data', value)
  if (!(value instanceof Map)) return iterate(value).map((item) => toValue(item, true))
  return Object.fromEntries([...value].map(([key, item]) => [untaint(pythonText(key)), toValue(item, true)]))
}
