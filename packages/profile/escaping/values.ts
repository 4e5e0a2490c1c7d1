import { taint, untaint } from './taint.ts'

/**
 * The value of an option. It is text, unless a recipe or `dumps` made it something else. Text can be partly tainted. A
 * list or a map is never syntax, so it is held untainted, and is tainted as a whole when it enters text or a template.
 */
export type Value = string | number | boolean | null | Value[] | { [key: string]: Value }
export type Options = Record<string, Value>

const DUMP_MARK = '!json '

/** Returns a value as text that keeps its taint. */
export function optionText(value: Value): string {
  return typeof value === 'string' ? value : taint(JSON.stringify(value))
}

/** Returns a value as untainted text. */
export function untaintedText(value: Value): string {
  return typeof value === 'string' ? untaint(value) : JSON.stringify(value)
}

function convertText(options: Options, convert: (text: string) => string): Options {
  const entries = Object.entries(options)
  return Object.fromEntries(
    entries.map(([key, value]) => [convert(key), typeof value === 'string' ? convert(value) : value]),
  )
}

/** Taints options that come from outside the profile, such as parameters or a command's output. */
export function taintOptions(options: Options): Options {
  return convertText(options, taint)
}

export function untaintOptions(options: Options): Options {
  return convertText(options, untaint)
}

/** Writes each UTF-16 code unit that matches the pattern as a JSON escape. */
export function escapeUnits(text: string, pattern: RegExp): string {
  return text.replace(pattern, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

/** Writes a value as the text of an option: one line of ASCII in which nothing is profile syntax. */
export function dumps(value: Value): string {
  return DUMP_MARK + escapeUnits(JSON.stringify(value), /[^ -#%-~]/g)
}

/** Reads what `dumps` wrote. Returns undefined for any other text. */
export function loadDump(text: string): { value: Value } | undefined {
  return text.startsWith(DUMP_MARK) ? { value: JSON.parse(text.slice(DUMP_MARK.length)) } : undefined
}
