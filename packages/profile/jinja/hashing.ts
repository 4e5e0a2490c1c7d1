import { type Dictionary, type PythonValue, Tuple } from '#runtime/formats/python'
import { plain } from '../escaping/taint.ts'
import { defined, itemsOf, mismatch } from './objects.ts'

// Equal values have several forms: guarded or plain text, 1 or 1.0, two tuples. This finds any of them in constant time.

/** The members of a set or the keys of a dictionary, by their identity. */
type Index = Map<string, PythonValue>

const indexes = new WeakMap<Dictionary | PythonValue[], Index>()

/** A text that values share exactly if they are equal. */
function identityOf(value: PythonValue): string {
  if (typeof value === 'string') return JSON.stringify(plain(value))
  if (value === null) return 'None'
  if (typeof value === 'number' && !Number.isInteger(value)) return String(value)
  if (typeof value !== 'object') return String(BigInt(value))
  if (Array.isArray(value)) return `[${value.map(identityOf)}]`
  if (value instanceof Tuple) return `(${value.items.map(identityOf)})`
  if (value instanceof Map) return `{${[...value].map(identityOf).sort()}}`
  throw mismatch('data', value)
}

function indexOf(container: Dictionary | PythonValue[]): Index {
  const index = indexes.get(container) ?? new Map(itemsOf(container).map((item) => [identityOf(item), item]))
  indexes.set(container, index)
  return index
}

/** The dictionary's own form of a key, which may be guarded where this one is not. */
export function keyIn(dictionary: Dictionary, key: PythonValue): PythonValue {
  if (dictionary.has(defined(key)) || (typeof key === 'string' && /^[\w-]*$/.test(key))) return key
  return indexOf(dictionary).get(identityOf(key)) ?? key
}

export function entryOf(dictionary: Dictionary, key: PythonValue): PythonValue | undefined {
  return dictionary.get(keyIn(dictionary, key))
}

export function setItem(dictionary: Dictionary, key: PythonValue, value: PythonValue): void {
  const own = keyIn(dictionary, key)
  indexes.get(dictionary)?.set(identityOf(own), own)
  dictionary.set(own, value)
}

export function deleteItem(dictionary: Dictionary, key: PythonValue): void {
  dictionary.delete(keyIn(dictionary, key))
  indexes.get(dictionary)?.delete(identityOf(key))
}

/** A set is a list with an index. Returns whether the item is new to it. */
export function addToSet(set: PythonValue[], item: PythonValue): boolean {
  const [index, identity] = [indexOf(set), identityOf(item)]
  if (index.has(identity)) return false
  index.set(identity, item)
  set.push(item)
  return true
}

export function isSet(value: PythonValue): boolean {
  return Array.isArray(value) && indexes.has(value)
}

export function isInSet(set: PythonValue[], item: PythonValue): boolean {
  return indexOf(set).has(identityOf(item))
}

/** A set stays a set. */
export function removeAt(list: PythonValue[], position: number): PythonValue | undefined {
  const [item] = list.splice(position, 1)
  if (item !== undefined) indexes.get(list)?.delete(identityOf(item))
  return item
}

/** For a list that is about to gain items in another way than by `addToSet`. */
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
