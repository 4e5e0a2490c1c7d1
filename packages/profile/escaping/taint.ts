/**
 * A requester's text must never become syntax. So while a profile runs, each of its characters that is syntax anywhere
 * is replaced by a lone surrogate, which no real text holds. The replacement survives substitution, templates and
 * rendered profiles, and is undone where the text leaves: into a file, a word of a command, or a request.
 */

/** White space outside ASCII, which parsers trim. */
const SPACES =
  '\u0085\u00a0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u2028\u2029\u202f\u205f\u3000\ufeff'
const SYNTAX = new RegExp(`[^\\w.:/@,+\\-\\u0080-\\uffff]|[${SPACES}]|\\.(?=\\.)`, 'g')
const FIRST = 0xdc00
const ASCII = 128

export const GUARDED_RUN = /[\udc00-\udcff]+/gu
const GUARDED = /[\udc00-\udcff]/gu

function hide(character: string): string {
  const code = character.charCodeAt(0)
  return String.fromCharCode(FIRST + (code < ASCII ? code : ASCII + SPACES.indexOf(character)))
}

function reveal(character: string): string {
  const index = character.charCodeAt(0) - FIRST
  return index < ASCII ? String.fromCharCode(index) : SPACES.charAt(index - ASCII)
}

/** Keeps the length, so that a position in one form is the same position in the other. */
export function guard(text: string): string {
  return text.replace(SYNTAX, hide)
}

export function isGuarded(text: string): boolean {
  return !text.isWellFormed()
}

export function plain(text: string): string {
  return isGuarded(text) ? text.replace(GUARDED, reveal) : text
}

/** For a path that a profile writes to. */
export function plainPath(path: string): string {
  if (!path.split('/').includes(guard('..'))) return plain(path)
  throw new Error(`a parameter makes the path ${JSON.stringify(plain(path))} leave its folder.`)
}
