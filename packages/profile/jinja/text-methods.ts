import { type PythonValue, Tuple } from '#runtime/formats/python'
import { untaint } from '../escaping/taint.ts'
import { braceFormat } from './formatting.ts'
import { type Argument, asInteger, asString, Callable, iterate, native, textOf } from './objects.ts'

// These functions find positions in the untainted text and cut the original there, so that each piece keeps its taint.

type Span = [start: number, end: number]

function escapeRegExp(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|/]/g, '\\$&')
}

function spansOf(text: string, pattern: RegExp): Span[] {
  return [...untaint(text).matchAll(pattern)].map((match) => [match.index, match.index + match[0].length])
}

function occurrences(text: string, part: Argument): Span[] {
  return spansOf(text, new RegExp(escapeRegExp(untaint(asString(part))), 'gu'))
}

function cutOut(text: string, spans: readonly Span[]): string[] {
  const starts = [0, ...spans.map(([, end]) => end)]
  return starts.map((start, index) => text.slice(start, spans[index]?.[0]))
}

export function strip(text: string, characters: Argument, sides: 'left' | 'right' | 'both' = 'both'): string {
  const set = characters === undefined || characters === null ? undefined : untaint(asString(characters))
  const isKept = [...untaint(text)].map((character) => !(set?.includes(character) ?? /\s/.test(character)))
  const start = sides === 'right' ? 0 : isKept.indexOf(true)
  const end = sides === 'left' ? undefined : isKept.lastIndexOf(true) + 1
  return start < 0 ? '' : [...text].slice(start, end).join('')
}

function split(whole: string, separator: Argument, limit: Argument = -1n, fromEnd = false): string[] {
  const onSpace = separator === undefined || separator === null
  const count = asInteger(limit)
  const startingSide = fromEnd ? 'right' : 'left'
  const text = onSpace ? strip(whole, null, count < 0 ? 'both' : startingSide) : whole
  if (separator === '') throw new Error('the separator is empty.')
  const all = onSpace ? spansOf(text, /\s+/g) : occurrences(text, separator)
  const limited = fromEnd ? all.slice(Math.max(0, all.length - count)) : all.slice(0, count)
  const parts = cutOut(text, count < 0 ? all : limited)
  return onSpace ? parts.filter(Boolean) : parts
}

function splitAtLineEnds(text: string, keepEnds: boolean): string[] {
  const ends = spansOf(text, /\r\n?|[\n\v\f\u0085\u2028\u2029]/g)
  const lines = cutOut(text, keepEnds ? ends.map(([, end]) => [end, end]) : ends)
  return lines.at(-1) === '' ? lines.slice(0, -1) : lines
}

export function replaceText(text: string, old: Argument, replacement: Argument, limit: Argument = null): string {
  const count = limit === null || asInteger(limit) < 0 ? undefined : asInteger(limit)
  return cutOut(text, occurrences(text, old).slice(0, count)).join(asString(replacement))
}

/** Puts `prefix` in front of each line but the first. */
export function indent(text: string, prefix: string, blankToo: boolean): string {
  const starts = spansOf(text, blankToo ? /(?<=\n)/g : /(?<=\n)(?=[^\n])/g)
  return cutOut(text, starts).join(prefix)
}

function partition(text: string, span: Span | undefined, otherwise: string[]): Tuple {
  return new Tuple(span ? [text.slice(0, span[0]), text.slice(...span), text.slice(span[1])] : otherwise)
}

export function capitalize(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1).toLowerCase()
}

/** Implements Jinja's filter `title`. Unlike Python's method, it takes "it's" for one word. */
export function titleCase(text: string): string {
  return cutOut(text, spansOf(text, /(?<=[-\s({[<])/g))
    .map(capitalize)
    .join('')
}

function zeroFill(text: string, width: Argument): string {
  const sign = /^[+-]?/.exec(text)?.[0] ?? ''
  return sign + text.slice(sign.length).padStart(asInteger(width) - sign.length, '0')
}

function find(text: string, part: Argument, start: Argument = 0n): bigint {
  const characters = [...untaint(text)]
  const skipped = characters.slice(0, asInteger(start)).join('')
  const at = untaint(text).indexOf(untaint(asString(part)), skipped.length)
  return BigInt(at < 0 ? at : [...text.slice(0, at)].length)
}

/** Implements `encode` and `decode`. Templates have no bytes here, so text stands for its own UTF-8. */
function recode(text: string, encoding: Argument = 'utf-8'): string {
  const name = untaint(asString(encoding))
  if (/^utf-?8$/i.test(name) || (name === 'ascii' && /^\p{ASCII}*$/u.test(untaint(text)))) return text
  throw new Error(`this text cannot be converted to or from ${name} here. Use utf-8.`)
}

function anyOf(choices: Argument): string[] {
  return (choices instanceof Tuple ? choices.items : [choices]).map((choice) => untaint(asString(choice)))
}

export function textMethods(text: string): Record<string, PythonValue> {
  const matches = (pattern: RegExp): Callable => native(() => pattern.test(untaint(text)))
  return {
    lower: native(() => text.toLowerCase()),
    upper: native(() => text.toUpperCase()),
    capitalize: native(() => capitalize(text)),
    title: native(() => text.replace(/\p{L}+/gu, capitalize)),
    strip: native((characters) => strip(text, characters)),
    lstrip: native((characters) => strip(text, characters, 'left')),
    rstrip: native((characters) => strip(text, characters, 'right')),
    split: native((separator, limit) => split(text, separator, limit), 'sep', 'maxsplit'),
    rsplit: native((separator, limit) => split(text, separator, limit, true), 'sep', 'maxsplit'),
    splitlines: native((keepEnds) => splitAtLineEnds(text, Boolean(keepEnds)), 'keepends'),
    partition: native((part) => partition(text, occurrences(text, part)[0], [text, '', ''])),
    rpartition: native((part) => partition(text, occurrences(text, part).at(-1), ['', '', text])),
    replace: native((old, replacement, limit) => replaceText(text, old, replacement, limit)),
    join: native((items) => iterate(items).map(asString).join(text)),
    format: new Callable((positional, keywords) => braceFormat(text, positional, keywords)),
    startswith: native((start) => anyOf(start).some((choice) => untaint(text).startsWith(choice))),
    endswith: native((end) => anyOf(end).some((choice) => untaint(text).endsWith(choice))),
    find: native((part, start) => find(text, part, start)),
    count: native((part) => BigInt(occurrences(text, part).length)),
    zfill: native((width) => zeroFill(text, width)),
    ljust: native((width, fill) => text.padEnd(asInteger(width), textOf(fill ?? ' '))),
    rjust: native((width, fill) => text.padStart(asInteger(width), textOf(fill ?? ' '))),
    isdigit: matches(/^\d+$/),
    isalpha: matches(/^\p{L}+$/u),
    isalnum: matches(/^[\p{L}\p{N}]+$/u),
    isspace: matches(/^\s+$/),
    encode: native((encoding) => recode(text, encoding), 'encoding'),
    decode: native((encoding) => recode(text, encoding), 'encoding'),
  }
}
