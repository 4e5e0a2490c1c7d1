import { type PythonValue, Tuple } from '#runtime/formats/python'
import { isTainted, taint, untaint } from '../escaping/taint.ts'
import { type Argument, asInteger, asString, type Callable, native, SimpleNamespace, withUntainted } from './objects.ts'

const SPELLINGS: Record<string, string> = { '(?P<': '(?<', '\\A': '^', '\\Z': '$' }
const CONTROLS: Record<string, string> = { n: '\n', r: '\r', t: '\t', '\\': '\\' }

function sourceOf(pattern: Argument): string {
  return untaint(asString(pattern)).replace(/\(\?P<|\\./g, (piece) => SPELLINGS[piece] ?? piece)
}

/** Returns null, which is Python's None, for a group that took no part in the match. */
function groupOf(match: RegExpExecArray, which: Argument): string | null {
  const groups: Record<string, string | undefined> = { ...match.groups, ...Object.fromEntries(match.entries()) }
  const name = typeof which === 'string' ? which : asInteger(which)
  if (!Object.hasOwn(groups, name)) throw new Error(`the pattern has no group ${name}.`)
  return groups[name] ?? null
}

function matching(flags: string, end = ''): Callable {
  return native((pattern, value) => {
    const text = asString(value)
    const match = new RegExp(`(?:${sourceOf(pattern)})${end}`, flags).exec(untaint(text))
    if (!match) return null
    const own = (part: string | null = null): PythonValue => (part && isTainted(text) ? taint(part) : part)
    return new SimpleNamespace('match', {
      group: native((which) => own(groupOf(match, which ?? 0n))),
      groups: native(() => new Tuple(match.slice(1).map(own))),
    })
  })
}

/** A limit of 0 means no limit. */
function matchesIn(pattern: Argument, text: Argument, limit: Argument = 0n): RegExpExecArray[] {
  return [...asString(text).matchAll(new RegExp(sourceOf(pattern), 'g'))].slice(0, asInteger(limit) || undefined)
}

/** Returns the pieces of text around the matches, and in each match's place what `between` gives for it. */
function interleave<T>(
  text: string,
  matches: RegExpExecArray[],
  between: (match: RegExpExecArray) => T[],
): (string | T)[] {
  const pieces: (string | T)[] = []
  let position = 0
  for (const match of matches) {
    pieces.push(text.slice(position, match.index), ...between(match))
    position = match.index + match[0].length
  }
  return [...pieces, text.slice(position)]
}

function expand(replacement: string, match: RegExpExecArray): string {
  return replacement.replace(/\\(?:([1-9]\d?)|g<(\w+)>|(.))/gs, (whole, number?: string, name?: string, other = '') => {
    const group = number ?? name
    return group === undefined ? (CONTROLS[other] ?? whole) : (groupOf(match, group) ?? '')
  })
}

function substitute(pattern: Argument, replacement: Argument, text: Argument, limit: Argument): string {
  const matches = matchesIn(pattern, text, limit)
  return interleave(asString(text), matches, (match) => [expand(asString(replacement), match)]).join('')
}

function split(pattern: Argument, text: Argument, limit: Argument): PythonValue {
  const groupsOf = (match: RegExpExecArray): PythonValue[] => match.slice(1).map((group) => group ?? null)
  return interleave(asString(text), matchesIn(pattern, text, limit), groupsOf)
}

function findAll(pattern: Argument, text: Argument): PythonValue {
  return matchesIn(pattern, text).map(([whole, ...found]) => {
    const groups = found.map((group) => group ?? '')
    return groups.length > 1 ? new Tuple(groups) : (groups[0] ?? whole)
  })
}

/** Python's `re`, on JavaScript's engine. */
export const REGULAR_EXPRESSIONS: Record<string, PythonValue> = {
  match: matching('y'),
  fullmatch: matching('y', '$'),
  search: matching(''),
  sub: native((...values) => withUntainted(values, substitute), 'pattern', 'repl', 'string', 'count'),
  split: native((...values) => withUntainted(values, split), 'pattern', 'string', 'maxsplit'),
  findall: native((...values) => withUntainted(values, findAll), 'pattern', 'string'),
}
