import { ProfileError, type SourceLine } from '../errors.ts'

export interface Token {
  kind: 'text' | 'name' | 'string' | 'number' | 'mark' | 'end'
  text: string
  line: number
}

const TAG = /\{([{%#])([-+]?)/g
const RAW = /\s*raw\s*(-?)%\}/y
const END_RAW = /\{%(-?)\s*endraw\s*(-?)%\}/g
const CLOSERS: Record<string, RegExp> = { '{': /(-?)\}\}/y, '%': /([-+]?)%\}/y }
const PIECES: [Token['kind'] | 'space', RegExp][] = [
  ['space', /\s+/y],
  ['name', /[A-Za-z_]\w*/y],
  ['number', /(?<=\.)\d+|\d[\d_]*(\.\d+)?(e[+-]?\d+)?/iy],
  ['string', /'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"/sy],
  ['mark', /\*\*|\/\/|[=!<>]=|[-+*/%~|.,:=<>()[\]{}]/y],
]

class Lexer {
  readonly tokens: Token[] = []
  private position = 0
  private line: number

  constructor(
    private readonly source: string,
    private readonly origin: SourceLine,
  ) {
    this.line = origin.line
  }

  run(): void {
    for (let tag = this.find(TAG); tag; tag = this.find(TAG)) {
      const [opening, kind = '', trim] = tag
      this.text(tag.index, trim === '-')
      this.skipTo(tag.index + opening.length)
      if (kind === '#') this.comment()
      else if (kind === '%' && this.find(RAW)) this.raw()
      else this.code(kind)
    }
    this.text(this.source.length, false)
    this.push('end', 'the end of the template')
  }

  private find(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = this.position
    return pattern.exec(this.source)
  }

  private skipTo(position: number): void {
    this.line += this.source.slice(this.position, position).split('\n').length - 1
    this.position = position
  }

  private skipPast(match: RegExpExecArray, trim: string | undefined): void {
    this.skipTo(match.index + match[0].length)
    if (trim === '-') this.skipTo(this.position + (this.find(/\s*/y)?.[0].length ?? 0))
  }

  private push(kind: Token['kind'], text: string): void {
    this.tokens.push({ kind, text, line: this.line })
  }

  private fail(message: string): never {
    throw new ProfileError({ ...this.origin, line: this.line }, message)
  }

  private text(end: number, trim: boolean): void {
    const text = this.source.slice(this.position, end)
    this.push('text', trim ? text.trimEnd() : text)
  }

  private comment(): void {
    const end = this.find(/(-?)#\}/g) ?? this.fail('this comment has no "#}".')
    this.skipPast(end, end[1])
  }

  private raw(): void {
    const start = this.find(RAW)
    if (start) this.skipPast(start, start[1])
    const end = this.find(END_RAW) ?? this.fail('this "raw" has no "endraw".')
    this.text(end.index, end[1] === '-')
    this.skipPast(end, end[2])
  }

  private code(kind: string): void {
    const [opening, closing] = kind === '{' ? ['{{', '}}'] : ['{%', '%}']
    this.push('mark', opening)
    for (let braces = 0; ; ) {
      const end = braces === 0 && this.find(CLOSERS[kind] ?? TAG)
      if (end) {
        this.push('mark', closing)
        this.skipPast(end, end[1])
        return
      }
      const text = this.piece(closing)
      braces += Number(text === '{') - Number(text === '}')
    }
  }

  private piece(closing: string): string {
    for (const [kind, pattern] of PIECES) {
      const [text] = this.find(pattern) ?? []
      if (text === undefined) continue
      if (kind !== 'space') this.push(kind, text)
      this.skipTo(this.position + text.length)
      return text
    }
    const found = this.source.charAt(this.position)
    return this.fail(found ? `"${found}" cannot stand here.` : `a "${closing}" is missing.`)
  }
}

/** A template's tokens, read from the front. */
export class TokenStream {
  private readonly tokens: Token[]
  private index = 0

  constructor(
    source: string,
    private readonly start: SourceLine,
  ) {
    const lexer = new Lexer(source, start)
    lexer.run()
    this.tokens = lexer.tokens
  }

  get origin(): SourceLine {
    return { ...this.start, line: this.peek().line }
  }

  peek(ahead = 0): Token {
    return this.tokens[Math.min(this.index + ahead, this.tokens.length - 1)] as Token
  }

  next(): Token {
    const token = this.peek()
    this.index += 1
    return token
  }

  /** Returns whether these marks or words come next. */
  at(...texts: string[]): boolean {
    return texts.every((text, ahead) => {
      const token = this.peek(ahead)
      return token.text === text && (token.kind === 'mark' || token.kind === 'name')
    })
  }

  take(...texts: string[]): boolean {
    const found = this.at(...texts)
    if (found) this.index += texts.length
    return found
  }

  expect(text: string): void {
    if (!this.take(text)) this.fail(`"${text}"`)
  }

  name(): string {
    return this.peek().kind === 'name' ? this.next().text : this.fail('a name')
  }

  /** Reads items with commas between them, and then the closing mark. */
  list<T>(closing: string, item: () => T): T[] {
    const items: T[] = []
    while (!this.take(closing)) {
      items.push(item())
      if (!this.at(closing)) this.expect(',')
    }
    return items
  }

  fail(expected: string): never {
    const { kind, text } = this.peek()
    throw new ProfileError(this.origin, `expected ${expected}, and found ${kind === 'end' ? text : `"${text}"`}.`)
  }
}
