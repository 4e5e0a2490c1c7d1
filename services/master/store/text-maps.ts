import { mapValues } from '#runtime/maps'
import type { TextMap } from '#types/common'
import { listFirst, quoted } from '../errors.ts'
import { hasPlaceholder, masked } from './placeholders.ts'

/** Writes JSON with sorted keys, so that equal maps are equal text. */
export function encodeMap(map: TextMap = {}): string {
  const sorted = Object.entries(map).sort(([a], [b]) => (a < b ? -1 : 1))
  return JSON.stringify(Object.fromEntries(sorted))
}

/** Reads a map with its placeholders. It may be stored again, and must not leave the master so. */
export function storedMap(text: string): TextMap {
  return JSON.parse(text)
}

/** Reads a map as people may see it, with its secrets masked. */
export function decodeMap(text: string): TextMap {
  const map = storedMap(text)
  return Object.values(map).some(hasPlaceholder) ? mapValues(map, masked) : map
}

/** Names the keys whose values differ. It leaves the values out, since they can be secrets. */
export function changedKeys(before: string, after: string): string {
  const old = new Map(Object.entries(storedMap(before)))
  const now = new Map(Object.entries(storedMap(after)))
  const keys = [...new Set([...old.keys(), ...now.keys()])].filter((key) => old.get(key) !== now.get(key))
  return listFirst(keys.map(quoted), 10)
}
