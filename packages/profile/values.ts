import { describeError, UserError } from '#runtime/errors'
import { guard, plain } from './guarded.ts'

/**
 * Options are text, unless a recipe or `dumps` made them something else. Text can be partly guarded. A list or a map
 * is data through and through: it is held plain, and guarded when it enters text or a template.
 */
export type Value = string | number | boolean | null | Value[] | { [key: string]: Value }
export type Options = Record<string, Value>

const DUMP_MARK = '!json '

export function textOf(value: Value): string {
  return typeof value === 'string' ? value : guard(JSON.stringify(value))
}

export function plainText(value: Value): string {
  return typeof value === 'string' ? plain(value) : JSON.stringify(value)
}

function convertText(options: Options, convert: (text: string) => string): Options {
  const entries = Object.entries(options)
  return Object.fromEntries(
    entries.map(([key, value]) => [convert(key), typeof value === 'string' ? convert(value) : value]),
  )
}

/** For values that come from outside the profile. */
export function guardOptions(options: Options): Options {
  return convertText(options, guard)
}

export function plainOptions(options: Options): Options {
  return convertText(options, plain)
}

export function escapeUnits(text: string, pattern: RegExp): string {
  return text.replace(pattern, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

/** Writes a value as the text of an option: one line of ASCII in which nothing is profile syntax. */
export function dumps(value: Value): string {
  return DUMP_MARK + escapeUnits(JSON.stringify(value), /[^ -#%-~]/g)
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

/** Entries are separated by white space, but an absolute path may hold spaces. */
export function pathsOf(text = ''): string[] {
  return linesOf(text).flatMap((line) => (line.startsWith('/') ? line.split(/\s+(?=\/|\w+:)/) : wordsOf(line)))
}

/** The entries whose key starts with the prefix, without it. */
export function withPrefix<T>(entries: Record<string, T>, prefix: string): Record<string, T> {
  const found = Object.entries(entries).filter(([key]) => key.startsWith(prefix))
  return Object.fromEntries(found.map(([key, value]) => [key.slice(prefix.length), value]))
}

export function prefixed<T>(entries: Record<string, T>, prefix: string): Record<string, T> {
  return Object.fromEntries(Object.entries(entries).map(([key, value]) => [prefix + key, value]))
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
    super({ code: 'PROFILE', message: plain(`${location}, line ${line}: ${message}`), cause })
  }
}

/** The profile needs a parameter for which it has no default. */
export class MissingParameter extends ProfileError {}

/** A part that must wait for another instance. The parts that do not depend on it still run. */
export class NotReady extends Error {}

export function located(error: unknown, origin: Origin, prefix = ''): Error {
  if (error instanceof ProfileError || error instanceof NotReady) return error
  return new ProfileError(origin, prefix + describeError(error), error)
}
