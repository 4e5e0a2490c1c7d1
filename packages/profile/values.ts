import { UserError } from '#runtime/errors'

/** Options are text, unless a recipe or `dumps` made them something else. */
export type Value = string | number | boolean | null | Value[] | { [key: string]: Value }
export type Options = Record<string, Value>

const DUMP_MARK = '!json '

export function textOf(value: Value): string {
  return typeof value === 'string' ? value : JSON.stringify(value)
}

/** Writes a value as the text of an option: one line of ASCII in which nothing is profile syntax. */
export function dumps(value: Value | undefined): string {
  const escapeUnit = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`
  return DUMP_MARK + JSON.stringify(value ?? null).replace(/[^ -#%-~]/g, escapeUnit)
}

export function loadDump(text: string): { value: Value } | undefined {
  return text.startsWith(DUMP_MARK) ? { value: JSON.parse(text.slice(DUMP_MARK.length)) } : undefined
}

export function linesOf(text = ''): string[] {
  return text
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean)
}

export function wordsOf(text = ''): string[] {
  return text.split(/\s+/).filter(Boolean)
}

/** The entries whose key starts with the prefix, without it. */
export function withPrefix<T>(entries: Record<string, T>, prefix: string): Record<string, T> {
  const found = Object.entries(entries).filter(([key]) => key.startsWith(prefix))
  return Object.fromEntries(found.map(([key, value]) => [key.slice(prefix.length), value]))
}

export function withoutPrefix<T>(entries: Record<string, T>, prefix: string): Record<string, T> {
  return Object.fromEntries(Object.entries(entries).filter(([key]) => !key.startsWith(prefix)))
}

export function omit<T>(entries: Record<string, T>, ...keys: string[]): Record<string, T> {
  return Object.fromEntries(Object.entries(entries).filter(([key]) => !keys.includes(key)))
}

export function mapValues<From, To>(entries: Record<string, From>, map: (value: From) => To): Record<string, To> {
  return Object.fromEntries(Object.entries(entries).map(([key, value]) => [key, map(value)]))
}

export interface Origin {
  location: string
  line: number
}

/** An error that already says where in a profile it lies. */
export class ProfileError extends UserError {
  constructor({ location, line }: Origin, message: string, cause?: unknown) {
    super({ code: 'PROFILE', message: `${location}, line ${line}: ${message}`, cause })
  }
}

/** A part that must wait for another instance. The parts that do not depend on it still run. */
export class NotReady extends Error {}
