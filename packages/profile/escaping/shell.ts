import { quote } from 'shlex'
import { isTainted, TAINTED_RUN, untaint } from './taint.ts'

type Quoting = 'bare' | 'single' | 'double' | 'backtick'

const HERE_DOCUMENT = /^<<-?[ \t]*(['"\\]?)([\w.-]+)['"]?/

interface HereDocument {
  end: string
  expands: boolean
}

/**
 * Follows a script's quoting line by line, and replaces each run of tainted characters by a reference to a variable. A
 * quoted here-document expands no variables, so it gets the text itself.
 */
class ScriptRewriter {
  readonly variables = new Map<string, string>()
  private readonly quotings: Quoting[] = []
  private readonly documents: HereDocument[] = []

  line(text: string): string {
    const [document] = this.documents
    if (!document) return this.code(text)
    if (text.trim() === document.end) this.documents.shift()
    if (document.expands) return text.replace(TAINTED_RUN, (run) => this.reference(run))
    const lines = isTainted(text) ? untaint(text).split('\n') : []
    if (lines.some((line) => line.trim() === document.end)) {
      throw new Error(`a parameter holds the line ${document.end}, which would end its here-document.`)
    }
    return untaint(text)
  }

  private code(text: string): string {
    let result = ''
    for (let index = 0; index < text.length; ) {
      const rest = text.slice(index)
      const run = /^[\udc00-\udcff]+/u.exec(rest)?.[0]
      const piece = run ?? this.advance(rest, index === 0 || /\s/.test(text.charAt(index - 1)))
      result += run ? this.expansion(run) : piece.replace(TAINTED_RUN, (inner) => this.reference(inner))
      index += piece.length
    }
    return result
  }

  /** Takes the next piece of the author's own text, and notes the quoting that it opens or closes. */
  private advance(rest: string, startsWord: boolean): string {
    const quoting = this.quotings.at(-1)
    const [character = ''] = rest
    if (quoting === 'single') {
      if (character === "'") this.quotings.pop()
      return character
    }
    if (character === '\\') return [...rest.slice(0, 3)].slice(0, 2).join('')
    if (rest.startsWith('$((')) return /^\$\(\(.*?\)\)/.exec(rest)?.[0] ?? character
    if (rest.startsWith('$(')) return this.toggle('bare', '$(')
    if (character === '"') return this.toggle('double', character)
    if (character === '`') return this.toggle('backtick', character)
    if (quoting === 'double') return character
    if (character === '#' && startsWord) return rest
    if (character === "'") this.quotings.push('single')
    if (character === '(') this.quotings.push('bare')
    if (character === ')' && quoting === 'bare') this.quotings.pop()
    if (rest.startsWith('<<<')) return '<<<'
    const [opening, endQuote, end] = HERE_DOCUMENT.exec(rest) ?? []
    if (end) this.documents.push({ end, expands: !endQuote })
    return opening ?? character
  }

  private toggle(quoting: Quoting, piece: string): string {
    if (quoting !== 'bare' && this.quotings.at(-1) === quoting) this.quotings.pop()
    else this.quotings.push(quoting)
    return piece
  }

  private reference(run: string): string {
    const name = this.variables.get(run) ?? `slapstack_text${this.variables.size}`
    this.variables.set(run, name)
    return `\${${name}}`
  }

  private expansion(run: string): string {
    const quoting = this.quotings.at(-1)
    if (quoting === 'double') return this.reference(run)
    return quoting === 'single' ? `'"${this.reference(run)}"'` : `"${this.reference(run)}"`
  }
}

/** Moves a requester's text out of a shell script's code and into variables, however the script quotes it. */
export function protectScript(script: string): string {
  if (!isTainted(script)) return script
  const rewriter = new ScriptRewriter()
  const lines = script.split('\n').map((line) => rewriter.line(line))
  const assignments = [...rewriter.variables].map(([run, name]) => `${name}=${quote(untaint(run))}`)
  return lines.toSpliced(script.startsWith('#!') ? 1 : 0, 0, ...assignments).join('\n')
}

export function isShell(program: string): boolean {
  return /(^|\/)(ba|da|k|z)?sh$/.test(program)
}

/** Returns the text to write into a file. A shell script is protected, and any other text is simply untainted. */
export function fileText(text: string): string {
  const [, interpreter = ''] = /^#![ \t]*(?:\S*\/env[ \t]+)?(\S+)/.exec(text) ?? []
  return isShell(interpreter) ? protectScript(text) : untaint(text)
}
