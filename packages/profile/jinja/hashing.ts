import { type Dictionary, type PythonValue, Tuple } from '#runtime/formats/python'
import { untaint } from '../escaping/taint.ts'
import { defined, iterate, typeMismatch } from './objects.ts'

// Equal values can have several forms: tainted or untainted text, 1 or 1.0, two tuples with the same items. Sets and
// dictionaries therefore get an index by hash key, which finds any of those forms in constant time.

/** Maps hash keys to the items of a set or the keys of a dictionary. */
type Index = Map<string, PythonValue>

const indexes = new WeakMap<Dictionary | PythonValue[], Index>()

/** Returns a text that two values share exactly if they are equal. */
function hashKeyOf(value: PythonValue): string {
  if (typeof value === 'string') return JSON.stringify(untaint(value))
  if (value === null) return 'None'
  if (typeof value === 'number' && !Number.isInteger(value)) return String(value)
  if (typeof value !== 'object') return String(BigInt(value))
  if (Array.isArray(value)) return `[${value.map(hashKeyOf)}]`
  if (value instanceof Tuple) return `(${value.items.map(hashKeyOf)})`
  if (value instanceof Map) return `{${[...value].map(hashKeyOf).sort()}}`
  throw typeMismatch('data', value)
}

function indexOf(container: Dictionary | PythonValue[]): Index {
  const index = indexes.get(container) ?? new Map(iterate(container).map((item) => [hashKeyOf(item), item]))
  indexes.set(container, index)
  return index
}

/** Returns the form in which the dictionary holds a key. That form may be tainted although `key` is not. */
export function keyIn(dictionary: Dictionary, key: PythonValue): PythonValue {
  if (dictionary.has(defined(key)) || (typeof key === 'string' && /^[\w-]*$/.test(key))) return key
  return indexOf(dictionary).get(hashKeyOf(key)) ?? key
}

export function entryOf(dictionary: Dictionary, key: PythonValue): PythonValue | undefined {
  return dictionary.get(keyIn(dictionary, key))
}

export function setItem(dictionary: Dictionary, key: PythonValue, value: PythonValue): void {
  const own = keyIn(dictionary, key)
  indexes.get(dictionary)?.set(hashKeyOf(own), own)
  dictionary.set(own, value)
}

export function deleteItem(dictionary: Dictionary, key: PythonValue): void {
  dictionary.delete(keyIn(dictionary, key))
  indexes.get(dictionary)?.delete(hashKeyOf(key))
}

/** Adds an item to a set, which is a list with an index. Returns whether the item was new. */
export function addToSet(set: PythonValue[], item: PythonValue): boolean {
  const index = indexOf(set)
  const hashKey = hashKeyOf(item)
  if (index.has(hashKey)) return false
  index.set(hashKey, item)
  set.push(item)
  return true
}

export function isSet(value: PythonValue): boolean {
  return Array.isArray(value) && indexes.has(value)
}

export function isInSet(set: PythonValue[], item: PythonValue): boolean {
  return indexOf(set).has(hashKeyOf(item))
}

/** Removes an item from a list, and from its index if the list is a set. */
export function removeAt(list: PythonValue[], position: number): PythonValue | undefined {
  const [item] = list.splice(position, 1)
  if (item !== undefined) indexes.get(list)?.delete(hashKeyOf(item))
  return item
}

/** Drops the index of a list that is about to gain items other than through `addToSet`. */
export function unindexed(list: PythonValue[]): PythonValue[] {
  indexes.delete(list)
  return list
}

export function setOf(items: readonly PythonValue[]): PythonValue[] {
  const set: PythonValue[] = []
  for (const item of items) addToSet(set, item)
  return set
}

export function unique(items: readonly PythonValue[], key: (item: PythonValue) => PythonValue): PythonValue[] {
  const seen: PythonValue[] = []
  return items.filter((item) => addToSet(seen, key(item)))
}
