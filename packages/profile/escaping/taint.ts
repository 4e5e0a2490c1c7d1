// Taint tracking keeps a requester's text from ever becoming syntax.
//
// While a profile runs, each character of such text that is syntax anywhere is replaced by a lone surrogate, which no
// real text holds. The taint is thus part of the string, and survives substitution, templates and rendered profiles.
// Text is untainted only where it leaves the run: into a file, a word of a command, or a request.

/** These are the white space characters outside ASCII. They count as syntax, because parsers trim them. */
const SPACES =
  '\u0085\u00a0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u2028\u2029\u202f\u205f\u3000\ufeff'
const SYNTAX = new RegExp(`[^\\w.:/@,+\\-\\u0080-\\uffff]|[${SPACES}]|\\.(?=\\.)`, 'g')
const FIRST_SURROGATE = 0xdc00
const ASCII = 128

export const TAINTED_RUN = /[\udc00-\udcff]+/gu
const TAINTED = /[\udc00-\udcff]/gu

function taintCharacter(character: string): string {
  const code = character.charCodeAt(0)
  return String.fromCharCode(FIRST_SURROGATE + (code < ASCII ? code : ASCII + SPACES.indexOf(character)))
}

function untaintCharacter(character: string): string {
  const index = character.charCodeAt(0) - FIRST_SURROGATE
  return index < ASCII ? String.fromCharCode(index) : SPACES.charAt(index - ASCII)
}

/** Taints a requester's text. The length stays, so a position in the result is the same position in the original. */
export function taint(text: string): string {
  return text.replace(SYNTAX, taintCharacter)
}

/** Returns false for a requester's text that holds no syntax, since `taint` leaves such text as it is. */
export function isTainted(text: string): boolean {
  return !text.isWellFormed()
}

export function untaint(text: string): string {
  return isTainted(text) ? text.replace(TAINTED, untaintCharacter) : text
}

/** Untaints a path that a profile writes to, and refuses a ".." that came from a requester. */
export function untaintPath(path: string): string {
  if (!path.split('/').includes(taint('..'))) return untaint(path)
  throw new Error(`a parameter makes the path ${JSON.stringify(untaint(path))} leave its folder.`)
}
