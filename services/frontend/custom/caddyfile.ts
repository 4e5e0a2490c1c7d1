import { badConfiguration } from '../caddy-program.ts'

const MAX_DEPTH = 20
const TOKEN = /#[^\n]*|"(?:\\.|[^"\\])*"|`[^`]*`|\n|\S+/gs

/** One line of a Caddyfile, with the block that it opens. Words keep their quotes. */
export interface Line {
  words: string[]
  block?: Line[]
}

/** Reads the structure that Caddy 1 and Caddy 2 share. Syntax errors are left for Caddy itself to report. */
export function readLines(text: string): Line[] {
  const top: Line[] = []
  const open = [top]
  let words: string[] = []
  function endLine(block?: Line[]): void {
    if (words.length > 0 || block) open.at(-1)?.push({ words, block })
    if (block) open.push(block)
    words = []
  }
  for (const [token] of text.matchAll(TOKEN)) {
    // A list of addresses goes on after a comma.
    if (token.startsWith('#') || (token === '\n' && words.at(-1)?.endsWith(','))) continue
    if (token === '{') endLine([])
    else if (token === '\n' || token === '}') endLine()
    else words.push(token)
    if (token === '}' && open.length > 1) open.pop()
    if (open.length > MAX_DEPTH) throw badConfiguration(`it has more than ${MAX_DEPTH} blocks within each other`)
  }
  endLine()
  return top
}

export function writeLines(lines: readonly Line[]): string {
  return lines.map(({ words, block }) => `${words.join(' ')}${block ? ` {\n${writeLines(block)}}` : ''}\n`).join('')
}
