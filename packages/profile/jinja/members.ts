import { type Dictionary, type PythonValue, Tuple } from '#runtime/formats/python'
import { untaint } from '../escaping/taint.ts'
import { didYouMean } from '../suggest.ts'
import { addToSet, deleteItem, entryOf, isSet, removeAt, setItem, setOf, unindexed } from './hashing.ts'
import {
  type Argument,
  asInteger,
  Callable,
  defined,
  dictionaryItems,
  iterate,
  type Keywords,
  native,
  reprOf,
  SimpleNamespace,
  textOf,
  typeMismatch,
  typeName,
  Undefined,
} from './objects.ts'
import { boundedLength, compare, equal, isTruthy } from './operators.ts'
import { textMethods } from './text-methods.ts'

export function callFunction(callee: Argument, positional: PythonValue[], keywords: Keywords = new Map()): PythonValue {
  if (callee instanceof Callable) return callee.call(positional, keywords)
  throw typeMismatch('a function', callee)
}

/** Makes a method that changes its object and returns None. */
function mutator(work: (...values: Argument[]) => unknown, ...names: string[]): Callable {
  function body(...values: Argument[]): null {
    work(...values)
    return null
  }
  return native(body, ...(names.length > 0 ? names : Array(work.length).fill('')))
}

export function sorted(
  items: PythonValue[],
  key: (item: PythonValue) => PythonValue,
  reverse: Argument,
): PythonValue[] {
  const sign = isTruthy(reverse) ? -1 : 1
  return items.toSorted((a, b) => sign * compare(key(a), key(b)))
}

export function keyFunction(key: Argument): (item: PythonValue) => PythonValue {
  return (item) => (key ? callFunction(key, [item]) : item)
}

export function updateDictionary(dictionary: Dictionary, [source]: PythonValue[], keywords: Keywords): Dictionary {
  const pairs = source instanceof Map ? [...source] : iterate(source ?? []).map(iterate)
  for (const [key = null, value = null] of [...pairs, ...keywords]) setItem(dictionary, key, value)
  return dictionary
}

function dictionaryMethods(dictionary: Dictionary): Record<string, PythonValue> {
  function get(key: Argument, otherwise: PythonValue): PythonValue {
    const found = entryOf(dictionary, defined(key))
    return found === undefined ? otherwise : found
  }
  return {
    get: native((key, otherwise = null) => get(key, otherwise), '', ''),
    items: native(() => dictionaryItems(dictionary)),
    iteritems: native(() => dictionaryItems(dictionary)),
    keys: native(() => setOf([...dictionary.keys()])),
    values: native(() => [...dictionary.values()]),
    copy: native(() => new Map(dictionary)),
    update: new Callable((positional, keywords) => updateDictionary(dictionary, positional, keywords) && null),
    __setitem__: mutator((key, value) => setItem(dictionary, defined(key), defined(value))),
    setdefault: native((key, value) => {
      setItem(dictionary, defined(key), get(key, value ?? null))
      return get(key, null)
    }),
    pop: native((key, otherwise) => {
      const value = defined(get(key, otherwise === undefined ? missing(dictionary, defined(key)) : otherwise))
      deleteItem(dictionary, defined(key))
      return value
    }),
  }
}

function indexIn(items: PythonValue[], item: Argument): number {
  const index = items.findIndex((own) => equal(own, defined(item)))
  if (index < 0) throw new Error(`${reprOf(item)} is not in the list.`)
  return index
}

function extend(list: PythonValue[], items: PythonValue[]): void {
  boundedLength(list.length + items.length)
  // The items are copied, since they may be the list itself. Spreading a long list into one call would overflow the
  // stack.
  for (const item of [...items]) list.push(item)
}

function tupleMethods(items: PythonValue[]): Record<string, PythonValue> {
  return {
    index: native((item) => BigInt(indexIn(items, item))),
    count: native((item) => BigInt(items.filter((own) => equal(own, defined(item))).length)),
  }
}

function listMethods(list: PythonValue[]): Record<string, PythonValue> {
  return {
    ...tupleMethods(list),
    copy: native(() => (isSet(list) ? setOf(list) : [...list])),
    append: mutator((item) => unindexed(list).push(defined(item))),
    add: mutator((item) => addToSet(list, defined(item))),
    extend: mutator((items) => extend(unindexed(list), iterate(items))),
    insert: mutator((index, item) => unindexed(list).splice(asInteger(index), 0, defined(item))),
    remove: mutator((item) => removeAt(list, indexIn(list, item))),
    reverse: mutator(() => list.reverse()),
    sort: mutator((key, reverse) => Object.assign(list, sorted(list, keyFunction(key), reverse)), 'key', 'reverse'),
    pop: native((index = -1n) => defined(removeAt(list, asInteger(index))), ''),
  }
}

function attributesOf(value: PythonValue): Map<string, PythonValue> {
  if (value instanceof SimpleNamespace) return value.attributes
  if (typeof value === 'string') return new Map(Object.entries(textMethods(value)))
  if (value instanceof Map) return new Map(Object.entries(dictionaryMethods(value)))
  if (value instanceof Tuple) return new Map(Object.entries(tupleMethods(value.items)))
  return new Map(Array.isArray(value) ? Object.entries(listMethods(value)) : [])
}

function missing(container: PythonValue, key: PythonValue): Undefined {
  return new Undefined(() => {
    const keys = container instanceof Map ? [...container.keys()].map((own) => untaint(textOf(own))) : []
    const hint = didYouMean(untaint(textOf(key)), [...keys, ...attributesOf(container).keys()])
    return `this ${typeName(container)} has no ${reprOf(key)}.${hint}`
  })
}

function element(container: PythonValue, key: PythonValue): Argument {
  if (container instanceof Map) return entryOf(container, key)
  const isIndexed = typeof container === 'string' || Array.isArray(container) || container instanceof Tuple
  return isIndexed && typeof key === 'bigint' ? iterate(container).at(Number(key)) : undefined
}

function firstFound(container: PythonValue, key: PythonValue, ...lookUps: (() => Argument)[]): PythonValue {
  defined(container)
  for (const lookUp of lookUps) {
    const found = lookUp()
    if (found !== undefined) return found
  }
  return missing(container, key)
}

/** `a.b` tries an attribute first, and `a['b']` an item. */
export function attribute(container: PythonValue, name: string): PythonValue {
  const asAttribute = (): Argument => attributesOf(container).get(name)
  return firstFound(container, name, asAttribute, () => element(container, name))
}

export function item(container: PythonValue, key: PythonValue): PythonValue {
  const asAttribute = (): Argument => (typeof key === 'string' ? attributesOf(container).get(key) : undefined)
  return firstFound(container, key, () => element(container, defined(key)), asAttribute)
}
