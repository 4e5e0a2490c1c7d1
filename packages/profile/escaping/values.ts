import { guard, plain } from './taint.ts'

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
