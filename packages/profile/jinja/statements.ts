import { catchStackOverflow } from '#runtime/errors'
import type { PythonValue } from '#runtime/formats/python'
import { ProfileError, withSourceLine } from '../errors.ts'
import { didYouMean } from '../suggest.ts'
import { type Expression, ExpressionParser, type Transform } from './expressions.ts'
import { LoopVariable } from './loop-variable.ts'
import { attribute, callFunction } from './members.ts'
import { asString, Callable, iterate, SimpleNamespace, textOf, typeMismatch, Undefined } from './objects.ts'
import { isTruthy } from './operators.ts'
import type { VariableScope } from './scope.ts'
import type { TokenStream } from './tokens.ts'

type Jump = 'break' | 'continue' | undefined
export type Statement = (scope: VariableScope, output: string[]) => Jump
type Target = (scope: VariableScope, value: PythonValue) => void

/** Runs another template in a new scope inside `within`, or else inside the globals. Returns the new scope. */
export type TemplateImporter = (name: string, within: VariableScope | undefined, output: string[]) => VariableScope

function effect(work: (scope: VariableScope, output: string[]) => unknown): Statement {
  return (scope, output) => void work(scope, output)
}

function captured(body: Statement, scope: VariableScope): string {
  const output: string[] = []
  body(scope, output)
  return output.join('')
}

/** Parses Jinja's tags straight into functions. */
export class StatementParser {
  private readonly expressions: ExpressionParser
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
    private readonly tokens: TokenStream,
    private readonly importer: TemplateImporter,
  ) {
    this.expressions = new ExpressionParser(tokens)
  }

  /** Parses statements up to one of the tags in `ends`, and leaves its name unread. With no tags, parses to the end. */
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
        return catchStackOverflow(() => statement(scope, output))
      } catch (error) {
        throw withSourceLine(error, origin)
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
    function* iterations(outer: VariableScope): Generator<VariableScope> {
      for (const value of [...iterate(source(outer))]) {
        const scope = outer.inner()
        target(scope, value)
        if (isTruthy(condition(scope))) yield scope
      }
    }
    return (outer, output) => {
      const loop = new LoopVariable(iterations(outer))
      for (let scope = loop.nextIteration(); scope; scope = loop.nextIteration()) {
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
      const items = iterate(value)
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
      if (!(owner instanceof SimpleNamespace) || owner.className !== 'namespace')
        throw typeMismatch('a namespace', owner)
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
    const steps: Transform[] = []
    for (let more = hasFilters; more; more = this.tokens.take('|')) steps.push(this.expressions.filter())
    const body = this.block(end)
    return (scope) => steps.reduce<PythonValue>((value, step) => step(value, scope), captured(body, scope.inner()))
  }

  private filterBlock(): Statement {
    const text = this.filteredText('endfilter', true)
    return effect((scope, output) => output.push(textOf(text(scope))))
  }

  /** Parses a list of names, each of which may have a value. */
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

  private callable(parameters: [string, Expression | undefined][], body: Statement, home: VariableScope): Callable {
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
    const evaluateArguments = this.expressions.arguments()
    const body = this.block('endcall')
    return effect((scope, output) => {
      const [positional, keywords] = evaluateArguments(scope)
      keywords.set('caller', this.callable(parameters, body, scope))
      output.push(textOf(callFunction(members.reduce(attribute, scope.get(first)), positional, keywords)))
    })
  }

  private dottedName(): string[] {
    const name = this.tokens.name()
    return this.tokens.take('.') ? [name, ...this.dottedName()] : [name]
  }

  private module(name: Expression): (scope: VariableScope) => SimpleNamespace {
    const { tokens } = this
    const withContext = this.closed(!tokens.take('without', 'context') && tokens.take('with', 'context'))
    return (scope) => {
      const { variables } = this.importer(asString(name(scope)), withContext ? scope : undefined, [])
      return new SimpleNamespace('template', Object.fromEntries(variables))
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
