import { join } from 'node:path'
import { decodeText } from '#runtime/formats/text'
import { exists } from '#runtime/system/files'
import { readUserFile } from '#runtime/system/user-file'
import { asBytes } from '../files/paths.ts'

const MAX_LIST_BYTES = 1024 * 1024

export type IsExcluded = (path: string, isFolder: boolean) => boolean

const CLASSES: Record<string, string> = {
  alnum: '0-9A-Za-z',
  alpha: 'A-Za-z',
  blank: ' \\t',
  cntrl: '\\x00-\\x1f\\x7f',
  digit: '0-9',
  graph: '!-~',
  lower: 'a-z',
  print: ' -~',
  punct: '!-/:-@\\[-`{-~',
  space: ' \\t-\\r',
  upper: 'A-Z',
  xdigit: '0-9A-Fa-f',
}

/** A malformed pattern becomes this expression, which matches nothing. */
const NOTHING = '(?!)'
const TOKEN = /\*+|\[[!^]?\]?(?:\[:\w*:\]|\\.|[^\]\\])*\]|\\?./gs
const SET_MEMBER = /\[:(\w*):\]|\\?(.)(?:-\\?(.))?/gs

function literal(text: string): string {
  return text.replace(/\W/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`)
}

function setOf(token: string): string {
  const isNegated = /^\[[!^]/.test(token)
  let members = ''
  for (const [, name, first = '', last = first] of token.slice(isNegated ? 2 : 1, -1).matchAll(SET_MEMBER)) {
    if (name === undefined) members += first < last ? `${literal(first)}-${literal(last)}` : literal(first)
    else if (Object.hasOwn(CLASSES, name)) members += CLASSES[name]
    else return NOTHING
  }
  return members ? `(?!/)[${isNegated ? '^' : ''}${members}]` : NOTHING
}

function expressionOfToken(token: string): string {
  if (token === '?') return '[^/]'
  if (token === '*') return '[^/]*'
  if (token.startsWith('**')) return '.*'
  if (token === '[' || token === '\\') return NOTHING
  return token.startsWith('[') ? setOf(token) : literal(token.slice(-1))
}

/**
 * Returns the expression's anchor. Unless a pattern is absolute or has "**", one with N slashes matches the last N + 1
 * names of a path.
 */
function startOf(pattern: string): string {
  if (pattern.startsWith('/') || pattern.startsWith('**')) return '^'
  return pattern.includes('**') ? '/' : `/(?=(?:[^/]*/){${pattern.split('/').length - 1}}[^/]*$)`
}

/** Compiles a pattern by the "PATTERN MATCHING RULES" of rsync's manual. The result tests absolute paths. */
function matcherOf(pattern: string): IsExcluded {
  const needsFolder = pattern.length > 1 && pattern.endsWith('/')
  const body = needsFolder ? pattern.slice(0, -1) : pattern
  const source = /[*?[]/.test(body) ? body.replace(TOKEN, expressionOfToken) : literal(body)
  const expression = new RegExp(`${startOf(body)}${source}$`, 's')
  const takesFolderItself = body.endsWith('***')
  return (path, isFolder) =>
    (isFolder || !needsFolder) && expression.test(isFolder && takesFolderItself ? `${path}/` : path)
}

/** Turns a line of an exclusion list into a pattern for absolute paths. */
function patternOf(line: string, partition: string): string {
  const path = line.replace(/^\.\//, '/')
  return !path.startsWith('/') || path.startsWith(`${partition}/`) ? path : join(partition, path)
}

/** Returns a test for the paths inside `data`. */
export async function readExclusions(lists: string[], partition: string, data: string): Promise<IsExcluded> {
  const lines: string[] = []
  for (const path of lists) {
    if (await exists(path)) lines.push(...decodeText(await readUserFile(path, MAX_LIST_BYTES), path).split('\n'))
  }
  const entries = lines.map((line) => line.trim()).filter((line) => line && !/^[#;]/.test(line))
  const matchers = entries.map((line) => matcherOf(asBytes(patternOf(line, partition))))
  const top = asBytes(data)
  return (path, isFolder) => matchers.some((matches) => matches(top + path.slice('.'.length), isFolder))
}
