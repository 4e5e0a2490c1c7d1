import type { TextMap } from '#types/common'
import { listFirst, quoted } from '../errors.ts'

/** Writes JSON with sorted keys, so that equal maps are equal text. */
export function encodeMap(map: TextMap = {}): string {
  const sorted = Object.entries(map).sort(([a], [b]) => (a < b ? -1 : 1))
  return JSON.stringify(Object.fromEntries(sorted))
}

export function decodeMap(text: string): TextMap {
  return JSON.parse(text)
}

/** Names the keys whose values differ. It leaves the values out, since they can be secrets. */
export function changedKeys(before: string, after: string): string {
  const old = new Map(Object.entries(decodeMap(before)))
  const now = new Map(Object.entries(decodeMap(after)))
  const keys = [...new Set([...old.keys(), ...now.keys()])].filter((key) => old.get(key) !== now.get(key))
  return listFirst(keys.map(quoted), 10)
}
