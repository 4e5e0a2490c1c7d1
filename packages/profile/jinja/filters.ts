import { type PythonValue, Tuple } from '#runtime/formats/python'
import { untaint } from '../escaping/taint.ts'
import { escapeUnits } from '../escaping/values.ts'
import { didYouMean } from '../suggest.ts'
import { fixedPoint, percentFormat } from './formatting.ts'
import { absolute, extreme, GLOBALS, toFloat, toInteger } from './globals.ts'
import { unique } from './hashing.ts'
import { dumpJson } from './json.ts'
import { callFunction, item, sorted } from './members.ts'
import { urlEncode, urlQuote } from './modules.ts'
import {
  type Argument,
  asDictionary,
  asInteger,
  asString,
  Callable,
  defined,
  dictionaryItems,
  iterate,
  mapText,
  native,
  textOf,
  typeMismatch,
  Undefined,
  variadic,
  withUntainted,
} from './objects.ts'
import { add, isNumeric, isTruthy } from './operators.ts'
import { findPredicate } from './predicates.ts'
import { capitalize, indent, replaceText, strip, titleCase } from './text-methods.ts'

type Key = (value: PythonValue) => PythonValue

function attributeKey(path: Argument): Key {
  const steps = path === undefined || path === null ? [] : textOf(path).split('.')
  return (value) => steps.reduce((inner, step) => item(inner, /^\d+$/.test(step) ? BigInt(step) : step), value)
}

/** Jinja orders text without regard to case, unless told to. */
function sortKey(caseSensitive: Argument, path: Argument): Key {
  const key = attributeKey(path)
  return (value) => {
    const found = key(value)
    return typeof found === 'string' && !isTruthy(caseSensitive) ? found.toLowerCase() : found
  }
}

function selecting(keeps: boolean, byAttribute: boolean): Callable {
  return variadic((items, ...rest) => {
    const key = attributeKey(byAttribute ? rest.shift() : undefined)
    const [name, argument = null] = rest
    const holds = name === undefined ? isTruthy : findPredicate(asString(name))
    return iterate(items).filter((value) => holds(key(value), argument) === keeps)
  })
}

const map = new Callable(([items, name, ...rest], keywords) => {
  if (name !== undefined)
    return iterate(items).map((value) => callFunction(findFilter(asString(name)), [value, ...rest], keywords))
  const found = iterate(items).map(attributeKey(keywords.get('attribute')))
  return found.map((value) => (value instanceof Undefined ? (keywords.get('default') ?? value) : value))
})

const orDefault = native(
  (value = null, otherwise = '', ifFalse) =>
    value instanceof Undefined || (isTruthy(ifFalse) && !isTruthy(value)) ? otherwise : value,
  '',
  'default_value',
  'boolean',
)

function indented(value: Argument, width: Argument = 4n, first?: Argument, blank?: Argument): string {
  const prefix = typeof width === 'string' ? width : ' '.repeat(asInteger(width))
  return (isTruthy(first) ? prefix : '') + indent(asString(value), prefix, isTruthy(blank))
}

function round(value: Argument, precision: Argument = 0n, method: Argument = 'common'): PythonValue {
  if (!isNumeric(value)) throw typeMismatch('a number', value)
  const digits = asInteger(precision)
  const scale = 10 ** Math.abs(digits)
  if (method === 'ceil' || method === 'floor') return Math[method](Number(value) * 10 ** digits) / 10 ** digits
  if (method !== 'common') throw new Error('the method must be "common", "ceil" or "floor".')
  if (digits >= 0) return typeof value === 'number' ? Number(fixedPoint(value, digits)) : BigInt(value)
  const rounded = Number(fixedPoint(Number(value) / scale, 0)) * scale
  return typeof value === 'number' ? rounded : BigInt(rounded)
}

function whereKeys(dictionary: Argument, keeps: (key: string) => boolean): [string, PythonValue][] {
  return [...asDictionary(dictionary)].flatMap(([key, value]) => (keeps(asString(key)) ? [[asString(key), value]] : []))
}

const HTML_ESCAPES = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&#34;', "'": '&#39;' }
const escapeHtml = native((value) =>
  withUntainted([textOf(value)], (text) => asString(text).replace(/[&<>"']/g, (mark) => HTML_ESCAPES[mark as '&'])),
)
const noItem = new Undefined(() => 'the list is empty.')
const BY_KEY = ['', 'case_sensitive', 'attribute']

const FILTERS: Record<string, Argument> = {
  abs: native(absolute),
  capitalize: native((value) => capitalize(textOf(value))),
  count: GLOBALS.len,
  d: orDefault,
  default: orDefault,
  dictsort: native(
    (value, sensitive, by, reverse) =>
      sorted(dictionaryItems(asDictionary(value)), sortKey(sensitive, by === 'value' ? '1' : '0'), reverse),
    '',
    'case_sensitive',
    'by',
    'reverse',
  ),
  e: escapeHtml,
  escape: escapeHtml,
  first: native((items) => (iterate(items).length > 0 ? item(iterate(items), 0n) : noItem)),
  float: native((value, otherwise = 0) => toFloat(value) ?? otherwise, '', 'default'),
  format: new Callable(([pattern, ...values], keywords) =>
    percentFormat(textOf(pattern), keywords.size > 0 ? new Map(keywords) : new Tuple(values)),
  ),
  indent: native(indented, '', 'width', 'first', 'blank'),
  int: native(
    (value, otherwise = 0n, base) => toInteger(value, base) ?? toInteger(toFloat(value) ?? '') ?? otherwise,
    '',
    'default',
    'base',
  ),
  items: native((value) => dictionaryItems(asDictionary(value))),
  join: native(
    (items, glue = '', path) => iterate(items).map(attributeKey(path)).map(textOf).join(textOf(glue)),
    '',
    'd',
    'attribute',
  ),
  last: native((items) => (iterate(items).length > 0 ? item(iterate(items), -1n) : noItem)),
  length: GLOBALS.len,
  list: GLOBALS.list,
  lower: native((value) => textOf(value).toLowerCase()),
  map,
  max: native((items, sensitive, path) => extreme(iterate(items), sortKey(sensitive, path), true), ...BY_KEY),
  min: native((items, sensitive, path) => extreme(iterate(items), sortKey(sensitive, path), false), ...BY_KEY),
  reject: selecting(false, false),
  rejectattr: selecting(false, true),
  replace: native((value, old, replacement, count) =>
    replaceText(textOf(value), textOf(old), textOf(replacement), count),
  ),
  reverse: native((value) => (typeof value === 'string' ? [...value].reverse().join('') : iterate(value).toReversed())),
  round: native(round, '', 'precision', 'method'),
  // With this filter, the template's author allows a requester's text to be syntax.
  safe: native((value) => mapText(defined(value), untaint)),
  select: selecting(true, false),
  selectattr: selecting(true, true),
  sort: native(
    (items, reverse, sensitive, path) => sorted(iterate(items), sortKey(sensitive, path), reverse),
    '',
    'reverse',
    'case_sensitive',
    'attribute',
  ),
  string: GLOBALS.str,
  sum: native(
    (items, path, start = 0n) => iterate(items).map(attributeKey(path)).reduce(add, start),
    '',
    'attribute',
    'start',
  ),
  title: native((value) => titleCase(textOf(value))),
  tojson: native(
    (value, width) => withUntainted([defined(value)], (data) => escapeUnits(dumpJson(data, width, true), /[<>&']/g)),
    '',
    'indent',
  ),
  trim: native((value, characters) => strip(textOf(value), characters)),
  unique: native((items, sensitive, path) => unique(iterate(items), sortKey(sensitive, path)), ...BY_KEY),
  upper: native((value) => textOf(value).toUpperCase()),
  urlencode: native((value) => (typeof value === 'string' ? urlQuote(value) : urlEncode(value))),

  // Jinja2 does not have the filters from here on.
  combine: native((base, overlay) => new Map([...asDictionary(base), ...asDictionary(overlay)])),
  with_prefix: native((dictionary, start) => {
    const prefix = asString(start)
    const found = whereKeys(dictionary, (key) => key.startsWith(prefix))
    return new Map(found.map(([key, value]) => [key.slice(prefix.length), value]))
  }),
  without_prefix: native(
    (dictionary, start) => new Map(whereKeys(dictionary, (key) => !key.startsWith(asString(start)))),
  ),
}

const FILTER_NAMES = Object.keys(FILTERS)

export function findFilter(name: string): PythonValue {
  const filter = Object.hasOwn(FILTERS, name) ? FILTERS[name] : undefined
  if (!filter) throw new Error(`the filter "${name}" is unknown.${didYouMean(name, FILTER_NAMES)}`)
  return filter
}
