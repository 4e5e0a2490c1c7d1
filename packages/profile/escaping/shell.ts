import { quote } from 'shlex'
import { GUARDED_RUN, isGuarded, plain } from './taint.ts'

type Context = 'bare' | 'single' | 'double' | 'backtick'

const HERE_DOCUMENT = /^<<-?[ \t]*(['"\\]?)([\w.-]+)['"]?/

interface HereDocument {
  end: string
  expands: boolean
}

/** Follows a script's quoting. Values go by variable, but for a quoted here-document, which gets them as they are. */
class Rewriter {
  readonly variables = new Map<string, string>()
  private readonly contexts: Context[] = []
  private readonly documents: HereDocument[] = []

  line(text: string): string {
    const [document] = this.documents
    if (!document) return this.code(text)
    if (text.trim() === document.end) this.documents.shift()
    if (document.expands) return text.replace(GUARDED_RUN, (run) => this.reference(run))
    if (
      isGuarded(text) &&
      plain(text)
        .split('\n')
        .some((line) => line.trim() === document.end)
    ) {
      throw new Error(`a parameter holds the line ${document.end}, which would end its here-document.`)
    }
    return plain(text)
  }

  private code(text: string): string {
    let result = ''
    for (let index = 0; index < text.length; ) {
      const rest = text.slice(index)
      const run = /^[\udc00-\udcff]+/u.exec(rest)?.[0]
      const piece = run ?? this.advance(rest, index === 0 || /\s/.test(text.charAt(index - 1)))
      result += run ? this.expansion(run) : piece.replace(GUARDED_RUN, (inner) => this.reference(inner))
      index += piece.length
    }
    return result
  }

  /** Takes the next piece of the author's own text, and notes the quoting that it opens or closes. */
  private advance(rest: string, startsWord: boolean): string {
    const context = this.contexts.at(-1)
    const [character = ''] = rest
    if (context === 'single') {
      if (character === "'") this.contexts.pop()
      return character
    }
    if (character === '\\') return [...rest.slice(0, 3)].slice(0, 2).join('')
    if (rest.startsWith('$((')) return /^\$\(\(.*?\)\)/.exec(rest)?.[0] ?? character
    if (rest.startsWith('$(')) return this.toggle('bare', '$(')
    if (character === '"') return this.toggle('double', character)
    if (character === '`') return this.toggle('backtick', character)
    if (context === 'double') return character
    if (character === '#' && startsWord) return rest
    if (character === "'") this.contexts.push('single')
    if (character === '(') this.contexts.push('bare')
    if (character === ')' && context === 'bare') this.contexts.pop()
    if (rest.startsWith('<<<')) return '<<<'
    const [opening, quoting, end] = HERE_DOCUMENT.exec(rest) ?? []
    if (end) this.documents.push({ end, expands: !quoting })
    return opening ?? character
  }

  private toggle(context: Context, piece: string): string {
    if (context !== 'bare' && this.contexts.at(-1) === context) this.contexts.pop()
    else this.contexts.push(context)
    return piece
  }

  private reference(run: string): string {
    const name = this.variables.get(run) ?? `slapstack_text${this.variables.size}`
    this.variables.set(run, name)
    return `\${${name}}`
  }

  private expansion(run: string): string {
    const context = this.contexts.at(-1)
    if (context === 'double') return this.reference(run)
    return context === 'single' ? `'"${this.reference(run)}"'` : `"${this.reference(run)}"`
  }
}

/** Moves a requester's text out of a shell script's code and into variables, however the script quotes it. */
export function protectScript(script: string): string {
  if (!isGuarded(script)) return script
  const rewriter = new Rewriter()
  const lines = script.split('\n').map((line) => rewriter.line(line))
  const assignments = [...rewriter.variables].map(([run, name]) => `${name}=${quote(plain(run))}`)
  return lines.toSpliced(script.startsWith('#!') ? 1 : 0, 0, ...assignments).join('\n')
}

export function isShell(program: string): boolean {
  return /(^|\/)(ba|da|k|z)?sh$/.test(program)
}

/** The text of a file as it is written: a shell script is protected, and all else gets the text as it was sent. */
export function fileText(text: string): string {
  const [, interpreter = ''] = /^#![ \t]*(?:\S*\/env[ \t]+)?(\S+)/.exec(text) ?? []
  return isShell(interpreter) ? protectScript(text) : plain(text)
}
