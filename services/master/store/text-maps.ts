import type { TextMap } from '#types/common'
import { listFirst, quoted } from '../errors.ts'

export function encodeMap(map: TextMap = {}): string {
  const sorted = Object.entries(map).sort(([a], [b]) => (a < b ? -1 : 1))
  return JSON.stringify(Object.fromEntries(sorted))
}

export function decodeMap(text: string): TextMap {
  return JSON.parse(text)
}

/** Names the keys that differ. The values can be secrets. */
export function changedKeys(before: string, after: string): string {
  const old = new Map(Object.entries(decodeMap(before)))
  const now = new Map(Object.entries(decodeMap(after)))
  const keys = [...new Set([...old.keys(), ...now.keys()])].filter((key) => old.get(key) !== now.get(key))
  return listFirst(keys.map(quoted), 10)
}
