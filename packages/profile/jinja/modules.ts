import { createHash } from 'node:crypto'
import { basename, dirname } from 'node:path'
import { quote } from 'shlex'
import type { PythonValue } from '#runtime/formats/python'
import { isTainted, taint, untaint } from '../escaping/taint.ts'
import { didYouMean } from '../suggest.ts'
import { dumpJson, loadJson } from './json.ts'
import {
  type Argument,
  asString,
  dictionaryItems,
  iterate,
  native,
  SimpleNamespace,
  textOf,
  variadic,
  withUntainted,
} from './objects.ts'
import { REGULAR_EXPRESSIONS } from './regular-expressions.ts'

function module(members: Record<string, PythonValue>): SimpleNamespace {
  return new SimpleNamespace('module', members)
}

function untaintedString(value: Argument): string {
  return untaint(asString(value))
}

export function urlQuote(text: Argument, safe: Argument = '/'): string {
  const encode = (character: string): string =>
    untaintedString(safe).includes(character)
      ? character
      : Buffer.from(character).toString('hex').toUpperCase().replace(/../g, '%$&')
  return asString(withUntainted([text], (untainted) => asString(untainted).replace(/[^\w.~-]/gu, encode)))
}

function urlQuotePlus(value: Argument): string {
  return asString(withUntainted([textOf(value)], (text) => urlQuote(text, ' ').replaceAll(' ', '+')))
}

export function urlEncode(query: Argument): string {
  const pairs = query instanceof Map ? dictionaryItems(query) : iterate(query)
  return pairs.map((pair) => iterate(pair).map(urlQuotePlus).join('=')).join('&')
}

function parseUrl(value: Argument): SimpleNamespace {
  const text = asString(value)
  const [, scheme = '', netloc = '', path = '', query = '', fragment = ''] =
    /^(?:([a-z][a-z\d+.-]*):)?(?:\/\/([^/?#]*))?([^?#]*)(?:\?([^#]*))?(?:#(.*))?$/is.exec(untaint(text)) ?? []
  const [, username, password, host, port] = /^(?:([^:]*)(?::(.*))?@)?(\[.*\]|[^:]*)(?::(\d+))?/s.exec(netloc) ?? []
  const hostname = host?.replace(/^\[|\]$/g, '').toLowerCase() || undefined
  const parts = Object.entries({
    scheme: scheme.toLowerCase(),
    netloc,
    path,
    query,
    fragment,
    username,
    password,
    hostname,
  })
  const tainted = parts.map(([name, part]) => [name, part && isTainted(text) ? taint(part) : (part ?? null)])
  return new SimpleNamespace('URL', { ...Object.fromEntries(tainted), port: port ? BigInt(port) : null })
}

function digest(algorithm: string): PythonValue {
  const hex = (text: Argument): string => createHash(algorithm).update(untaintedString(text)).digest('hex')
  return native((text = '') => new SimpleNamespace('hash', { hexdigest: native(() => hex(text)) }), '')
}

function joinPath(...parts: Argument[]): string {
  const append = (path: string, part: string): string =>
    part.startsWith('/') || path === '' ? part : `${path.replace(/\/$/, '')}/${part}`
  return parts.map(asString).reduce(append, '')
}

const path = module({
  join: variadic(joinPath),
  basename: native((text) => (asString(text).endsWith('/') ? '' : basename(asString(text)))),
  dirname: native((text) => (asString(text).includes('/') ? dirname(`${asString(text)}x`) : '')),
})

const parse = module({
  quote: native(urlQuote, '', 'safe'),
  quote_plus: native(urlQuotePlus),
  urlencode: native(urlEncode),
  urlparse: native(parseUrl),
  urlsplit: native(parseUrl),
})

/** The parts of Python's library that `import` in a template's context can name. */
export const MODULES: Record<string, SimpleNamespace> = {
  base64: module({
    b64encode: native((text) => Buffer.from(untaintedString(text)).toString('base64')),
    b64decode: native((text) => taint(Buffer.from(untaintedString(text), 'base64').toString())),
  }),
  hashlib: module(Object.fromEntries(['md5', 'sha1', 'sha256', 'sha512'].map((name) => [name, digest(name)]))),
  json: module({ dumps: native(dumpJson, '', 'indent', 'sort_keys', 'separators'), loads: native(loadJson) }),
  os: module({ path }),
  'os.path': path,
  re: module(REGULAR_EXPRESSIONS),
  // The quotes are the author's, and what they enclose stays tainted.
  shlex: module({
    quote: native((text) => (isTainted(asString(text)) ? `'${asString(text)}'` : quote(asString(text)))),
  }),
  urllib: module({ parse }),
  'urllib.parse': parse,
}

export function findModule(name: string): SimpleNamespace {
  const found = Object.hasOwn(MODULES, name) ? MODULES[name] : undefined
  const names = Object.keys(MODULES)
  if (!found)
    throw new Error(`the module ${name} is not here.${didYouMean(name, names)} These are: ${names.join(', ')}.`)
  return found
}
