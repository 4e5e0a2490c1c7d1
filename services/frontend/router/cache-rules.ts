import type { IncomingHttpHeaders } from 'node:http'
import { CACHE_MARKS } from '../cache-keys.ts'

// These rules keep away from the cache whatever it cannot treat faithfully.

/** Each value of each header, by its name in lower case. */
export type HeaderLists = Record<string, string[] | undefined>

const WRITES = ['POST', 'PUT', 'PATCH', 'DELETE']

/**
 * With these headers, Traffic Server would share what a password has fetched, make a 304 with no cookies, or drop
 * trailers.
 */
const UNCACHEABLE_HEADERS = [
  'authorization',
  'if-match',
  'if-modified-since',
  'if-none-match',
  'if-range',
  'if-unmodified-since',
  'te',
]

/** Traffic Server drops an empty query, empty parameters and all from a "#". */
const ALTERED_TARGET = /#|^[^?]*(\?$|;(\?|$))/

/** Traffic Server compares the headers that Vary names without regard to case, which is right only for these. */
const CASELESS = ['accept', 'accept-charset', 'accept-encoding', 'accept-language', 'origin']

/** Whether a request makes what the cache holds for its URL out of date. */
export function isWrite(method: string): boolean {
  return WRITES.includes(method)
}

export function isRead(method: string): boolean {
  return method === 'GET' || method === 'HEAD'
}

export function hasBody(headers: IncomingHttpHeaders): boolean {
  return Boolean(headers['transfer-encoding']) || Number(headers['content-length'] ?? 0) > 0
}

/** Whether the cache may be asked for the answer to a request with no body. */
export function mayLookUp(method: string, target: string, headers: IncomingHttpHeaders): boolean {
  return isRead(method) && !UNCACHEABLE_HEADERS.some((name) => name in headers) && !ALTERED_TARGET.test(target)
}

/** An answer that varies with a header can still be shared among all who do not send that header. */
export function mayStore(request: IncomingHttpHeaders, { vary = [] }: HeaderLists): boolean {
  const names = vary.join(',').toLowerCase().split(',')
  const isExact = (name: string): boolean => CASELESS.includes(name) || (name !== '*' && !Object.hasOwn(request, name))
  return !hasBody(request) && !request.authorization && names.every((name) => isExact(name.trim()))
}

/** Joins the values and the mark in one line, since Traffic Server reads only the first Vary. */
function withMark(values: string[] = [], mark: string): string[] {
  return [[...values, mark].join(', ')]
}

/** Whether the cache is likely to store an answer, if it is not marked. */
export function hasLifetime({ 'cache-control': control = [], expires }: HeaderLists): boolean {
  const directives = control.join(',')
  return (/max-?age/i.test(directives) || expires !== undefined) && !/no-store|no-cache|private/i.test(directives)
}

/** Returns the headers of a backend's answer as the cache gets them, with CACHE_MARKS added. */
export function markForCache(status: number, answer: HeaderLists, isStorable: boolean): HeaderLists {
  // The headers of a 304 replace the stored ones, so a Vary with the mark alone would erase the backend's.
  const marked = status === 304 && !answer.vary ? answer : { ...answer, vary: withMark(answer.vary, CACHE_MARKS.Vary) }
  return isStorable
    ? marked
    : { ...marked, 'cache-control': withMark(answer['cache-control'], CACHE_MARKS['Cache-Control']) }
}
