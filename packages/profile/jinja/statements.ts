import { withinStack } from '#runtime/errors'
import type { PythonValue } from '#runtime/formats/python'
import { located, ProfileError } from '../errors.ts'
import { didYouMean } from '../suggest.ts'
import { type Expression, Expressions, type Step } from './expressions.ts'
import { Loop } from './loop-variable.ts'
import { attribute, call } from './members.ts'
import { asString, Bag, Callable, itemsOf, mismatch, textOf, Undefined } from './objects.ts'
import { isTruthy } from './operators.ts'
import type { Scope } from './scope.ts'
import type { Tokens } from './tokens.ts'

type Jump = 'break' | 'continue' | undefined
export type Statement = (scope: Scope, output: string[]) => Jump
type Target = (scope: Scope, value: PythonValue) => void

/** Runs another template in a scope within this one, or within the globals. Returns that scope. */
export type Importer = (name: string, within: Scope | undefined, output: string[]) => Scope

function effect(work: (scope: Scope, output: string[]) => unknown): Statement {
  return (scope, output) => void work(scope, output)
}

function captured(body: Statement, scope: Scope): string {
  const output: string[] = []
  body(scope, output)
  return output.join('')
}

/** Parses Jinja's tags straight into functions. */
export class Statements {
  private readonly expressions: Expressions
  private readonly tags: Record<string, () => Statement> = {
    if: () => this.condition(),
    for: () => this.loop(),
    set: () => this.assignment(),
    do: () => this.closed(effect(this.expressions.tuple())),
    macro: () => this.macro(),
    call: () => this.callBlock(),
    filter: () => this.filterBlock(),
    with: () => this.withBlock(),
    import: () => this.importAs(),
    from: () => this.importFrom(),
    include: () => this.include(),
    break: () => this.closed(() => 'break'),
    continue: () => this.closed(() => 'continue'),
  }

  constructor(
    private readonly tokens: Tokens,
    private readonly importer: Importer,
  ) {
    this.expressions = new Expressions(tokens)
  }

  /** Reads up to one of these tags, and leaves its name to be read. With none, reads to the end. */
  body(...ends: string[]): Statement {
    const { tokens } = this
    const statements: Statement[] = []
    while (!ends.some((end) => tokens.at('{%', end)) && (tokens.peek().kind !== 'end' || ends.length > 0)) {
      statements.push(this.statement(ends))
    }
    tokens.take('{%')
    return (scope, output) => {
      for (const statement of statements) {
        const jump = statement(scope, output)
        if (jump) return jump
      }
      return undefined
    }
  }

  private statement(ends: string[]): Statement {
    const { tokens } = this
    const { origin } = tokens
    if (tokens.peek().kind === 'end') tokens.fail(`"${ends.at(-1)}"`)
    const { kind, text } = tokens.next()
    if (kind === 'text') return effect((_scope, output) => output.push(text))
    const statement = text === '{{' ? this.output() : this.tag(ends)
    return (scope, output) => {
      try {
        return withinStack(() => statement(scope, output))
      } catch (error) {
        throw located(error, origin)
      }
    }
  }

  private output(): Statement {
    const value = this.expressions.tuple()
    this.tokens.expect('}}')
    return effect((scope, output) => output.push(textOf(value(scope))))
  }

  private tag(ends: string[]): Statement {
    const { origin } = this.tokens
    const name = this.tokens.name()
    const parse = Object.hasOwn(this.tags, name) ? this.tags[name] : undefined
    if (parse) return parse()
    const hint = didYouMean(name, [...ends, ...Object.keys(this.tags)])
    throw new ProfileError(origin, `the tag "${name}" is unknown, or cannot stand here.${hint}`)
  }

  private closed<T>(parsed: T): T {
    this.tokens.expect('%}')
    return parsed
  }

  private block(end: string): Statement {
    this.tokens.expect('%}')
    const body = this.body(end)
    this.tokens.expect(end)
    return this.closed(body)
  }

  private condition(): Statement {
    const condition = this.closed(this.expressions.tuple())
    const then = this.body('elif', 'else', 'endif')
    const otherwise = this.tokens.take('elif') ? this.condition() : this.otherwise('endif')
    return (scope, output) => (isTruthy(condition(scope)) ? then : otherwise)(scope, output)
  }

  private otherwise(end: string): Statement {
    return this.tokens.name() === 'else' ? this.block(end) : this.closed(() => undefined)
  }

  private loop(): Statement {
    const { tokens, expressions } = this
    const target = this.targets()
    tokens.expect('in')
    const source = expressions.tuple(() => expressions.or())
    const condition = this.closed(tokens.take('if') ? expressions.expression() : () => true)
    const body = this.body('else', 'endfor')
    const otherwise = this.otherwise('endfor')
    function* rounds(outer: Scope): Generator<Scope> {
      for (const value of [...itemsOf(source(outer))]) {
        const scope = outer.inner()
        target(scope, value)
        if (isTruthy(condition(scope))) yield scope
      }
    }
    return (outer, output) => {
      const loop = new Loop(rounds(outer))
      for (let scope = loop.nextRound(); scope; scope = loop.nextRound()) {
        if (body(scope, output) === 'break') break
      }
      return loop.hasRun ? undefined : otherwise(outer.inner(), output)
    }
  }

  private targets(): Target {
    const first = this.target()
    if (!this.tokens.at(',')) return first
    const targets = [first]
    while (this.tokens.take(',') && !['in', '=', ')'].some((end) => this.tokens.at(end))) targets.push(this.target())
    return (scope, value) => {
      const items = itemsOf(value)
      if (items.length !== targets.length)
        throw new Error(`${items.length} values cannot fill ${targets.length} names.`)
      for (const [index, target] of targets.entries()) target(scope, items[index] ?? null)
    }
  }

  private target(): Target {
    const { tokens } = this
    if (tokens.take('(')) {
      const inner = this.targets()
      tokens.expect(')')
      return inner
    }
    const name = tokens.name()
    if (!tokens.take('.')) return (scope, value) => scope.variables.set(name, value)
    const member = tokens.name()
    return (scope, value) => {
      const owner = scope.get(name)
      if (!(owner instanceof Bag) || owner.className !== 'namespace') throw mismatch('a namespace', owner)
      owner.attributes.set(member, value)
    }
  }

  private assignment(): Statement {
    const target = this.targets()
    const value = this.tokens.take('=')
      ? this.closed(this.expressions.tuple())
      : this.filteredText('endset', this.tokens.take('|'))
    return effect((scope) => target(scope, value(scope)))
  }

  private filteredText(end: string, hasFilters: boolean): Expression {
    const steps: Step[] = []
    for (let more = hasFilters; more; more = this.tokens.take('|')) steps.push(this.expressions.filter())
    const body = this.block(end)
    return (scope) => steps.reduce<PythonValue>((value, step) => step(value, scope), captured(body, scope.inner()))
  }

  private filterBlock(): Statement {
    const text = this.filteredText('endfilter', true)
    return effect((scope, output) => output.push(textOf(text(scope))))
  }

  /** Names, each with a value or none. */
  private bindings(closing: string): [string, Expression | undefined][] {
    const { tokens } = this
    return tokens.list(closing, () => [tokens.name(), tokens.take('=') ? this.expressions.expression() : undefined])
  }

  private withBlock(): Statement {
    const bindings = this.bindings('%}')
    const body = this.body('endwith')
    this.closed(this.tokens.name())
    return (scope, output) => body(scope.inner(bindings.map(([name, value]) => [name, value?.(scope) ?? null])), output)
  }

  private callable(parameters: [string, Expression | undefined][], body: Statement, home: Scope): Callable {
    const names = parameters.map(([name]) => name)
    return new Callable((positional, keywords) => {
      const unknown = [...keywords.keys()].find((name) => name !== 'caller' && !names.includes(name))
      if (unknown) throw new Error(`the macro has no argument "${unknown}".${didYouMean(unknown, names)}`)
      if (positional.length > names.length) throw new Error(`the macro takes ${names.length} arguments at most.`)
      const scope = home.inner(keywords)
      for (const [index, [name, otherwise]] of parameters.entries()) {
        const absent = (): PythonValue => new Undefined(() => `the argument "${name}" was not given.`)
        if (index < positional.length) scope.variables.set(name, positional[index] ?? null)
        else if (!keywords.has(name)) scope.variables.set(name, (otherwise ?? absent)(scope))
      }
      return captured(body, scope)
    })
  }

  private macro(): Statement {
    const name = this.tokens.name()
    this.tokens.expect('(')
    const parameters = this.bindings(')')
    const body = this.block('endmacro')
    return effect((scope) => scope.variables.set(name, this.callable(parameters, body, scope)))
  }

  private callBlock(): Statement {
    const { tokens } = this
    const parameters = tokens.take('(') ? this.bindings(')') : []
    const [first = '', ...members] = this.dottedName()
    tokens.expect('(')
    const given = this.expressions.arguments()
    const body = this.block('endcall')
    return effect((scope, output) => {
      const [positional, keywords] = given(scope)
      keywords.set('caller', this.callable(parameters, body, scope))
      output.push(textOf(call(members.reduce(attribute, scope.get(first)), positional, keywords)))
    })
  }

  private dottedName(): string[] {
    const name = this.tokens.name()
    return this.tokens.take('.') ? [name, ...this.dottedName()] : [name]
  }

  private module(name: Expression): (scope: Scope) => Bag {
    const { tokens } = this
    const withContext = this.closed(!tokens.take('without', 'context') && tokens.take('with', 'context'))
    return (scope) => {
      const { variables } = this.importer(asString(name(scope)), withContext ? scope : undefined, [])
      return new Bag('template', Object.fromEntries(variables))
    }
  }

  private importAs(): Statement {
    const name = this.expressions.expression()
    this.tokens.expect('as')
    const alias = this.tokens.name()
    const module = this.module(name)
    return effect((scope) => scope.variables.set(alias, module(scope)))
  }

  private importFrom(): Statement {
    const { tokens } = this
    const name = this.expressions.expression()
    tokens.expect('import')
    const wanted: [string, string][] = []
    do {
      const member = tokens.name()
      wanted.push([member, tokens.take('as') ? tokens.name() : member])
    } while (tokens.take(','))
    const module = this.module(name)
    return effect((scope) => {
      const imported = module(scope)
      for (const [member, alias] of wanted) scope.variables.set(alias, attribute(imported, member))
    })
  }

  private include(): Statement {
    const { tokens } = this
    const name = this.expressions.expression()
    const withContext = this.closed(tokens.take('with', 'context') || !tokens.take('without', 'context'))
    return effect((scope, output) => this.importer(asString(name(scope)), withContext ? scope : undefined, output))
  }
}
