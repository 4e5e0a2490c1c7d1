import { type PythonValue, Tuple } from '#runtime/formats/python'
import { withSourceLine } from '../errors.ts'
import { findFilter } from './filters.ts'
import { attribute, callFunction, item, updateDictionary } from './members.ts'
import { asDictionary, defined, iterate, type Keywords, textOf } from './objects.ts'
import { type BinaryOperator, COMPARISONS, isTruthy, OPERATIONS, slice } from './operators.ts'
import { findPredicate } from './predicates.ts'
import type { VariableScope } from './scope.ts'
import type { TokenStream } from './tokens.ts'

export type Expression = (scope: VariableScope) => PythonValue
export type Arguments = (scope: VariableScope) => [positional: PythonValue[], keywords: Keywords]
export type Transform = (value: PythonValue, scope: VariableScope) => PythonValue

/** The levels of precedence go from the loosest to the tightest. */
const PRECEDENCE = [['+', '-'], ['~'], ['*', '/', '//', '%'], ['**']]
const CONSTANTS = new Map(
  Object.entries({ true: true, True: true, false: false, False: false, none: null, None: null }),
)
const CONTROLS = { a: '\x07', b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' }
const ESCAPES: Record<string, string> = { ...CONTROLS, '\\': '\\', "'": "'", '"': '"', '\n': '' }
const ESCAPE = /\\(?:([0-7]{1,3})|(x[\da-fA-F]{2}|u[\da-fA-F]{4}|U[\da-fA-F]{8})|(.))/gs
const NO_ARGUMENTS: Arguments = () => [[], new Map()]

function unquote(literal: string): string {
  return literal.slice(1, -1).replace(ESCAPE, (whole, octal?: string, hex?: string, letter = '') => {
    if (octal) return String.fromCodePoint(Number.parseInt(octal, 8))
    if (hex) return String.fromCodePoint(Number.parseInt(hex.slice(1), 16))
    return ESCAPES[letter] ?? whole
  })
}

function chain(first: Expression, step: Transform): Expression {
  return (scope) => step(first(scope), scope)
}

/** Parses Jinja's expressions straight into functions. */
export class ExpressionParser {
  constructor(private readonly tokens: TokenStream) {}

  /** Parses an expression, or a tuple with no brackets. */
  tuple(item: () => Expression = () => this.expression()): Expression {
    const items = [item()]
    if (!this.tokens.at(',')) return items[0] as Expression
    while (this.tokens.take(',') && ![')', '}}', '%}'].some((end) => this.tokens.at(end))) items.push(item())
    return (scope) => new Tuple(items.map((one) => one(scope)))
  }

  expression(): Expression {
    const value = this.or()
    if (!this.tokens.take('if')) return value
    const condition = this.or()
    const otherwise = this.tokens.take('else') ? this.expression() : () => ''
    return (scope) => (isTruthy(condition(scope)) ? value : otherwise)(scope)
  }

  or(): Expression {
    const left = this.and()
    if (!this.tokens.take('or')) return left
    const right = this.or()
    return chain(left, (value, scope) => (isTruthy(value) ? value : right(scope)))
  }

  /** Parses the arguments of a call, whose opening bracket has been read. */
  arguments(): Arguments {
    const { tokens } = this
    const parsed = tokens.list(')', () => {
      const spread = ['**', '*'].find((mark) => tokens.take(mark))
      const name = tokens.peek().kind === 'name' && tokens.peek(1).text === '=' ? tokens.name() : undefined
      if (name) tokens.expect('=')
      return { spread, name, value: this.expression() }
    })
    return (scope) => {
      const [positional, keywords] = NO_ARGUMENTS(scope)
      for (const { spread, name, value } of parsed) {
        const argument = value(scope)
        if (spread === '**') for (const [key, one] of asDictionary(argument)) keywords.set(textOf(key), one)
        else if (name) keywords.set(name, argument)
        else positional.push(...(spread ? iterate(argument) : [argument]))
      }
      return [positional, keywords]
    }
  }

  /** Parses a filter, whose "|" has been read. */
  filter(): Transform {
    const filter = this.named(findFilter)
    const evaluateArguments = this.tokens.take('(') ? this.arguments() : NO_ARGUMENTS
    return (value, scope) => {
      const [positional, keywords] = evaluateArguments(scope)
      return callFunction(filter, [value, ...positional], keywords)
    }
  }

  private named<T>(find: (name: string) => T): T {
    const { origin } = this.tokens
    try {
      return find(this.tokens.name())
    } catch (error) {
      throw withSourceLine(error, origin)
    }
  }

  private and(): Expression {
    const left = this.not()
    if (!this.tokens.take('and')) return left
    const right = this.and()
    return chain(left, (value, scope) => (isTruthy(value) ? right(scope) : value))
  }

  private not(): Expression {
    return this.tokens.take('not') ? chain(this.not(), (value) => !isTruthy(value)) : this.comparison()
  }

  private comparison(): Expression {
    const first = this.arithmetic(0)
    const links: { holds: BinaryOperator; right: Expression }[] = []
    for (;;) {
      const [, holds] = Object.entries(COMPARISONS).find(([symbol]) => this.tokens.take(...symbol.split(' '))) ?? []
      if (!holds) break
      links.push({ holds, right: this.arithmetic(0) })
    }
    if (links.length === 0) return first
    return (scope) => {
      let value = first(scope)
      return links.every(({ holds, right }) => {
        const left = value
        value = right(scope)
        return holds(left, value)
      })
    }
  }

  private arithmetic(level: number): Expression {
    const symbols = PRECEDENCE[level]
    if (!symbols) return this.filtered(this.signed())
    let left = this.arithmetic(level + 1)
    for (;;) {
      const operation = OPERATIONS[symbols.find((symbol) => this.tokens.take(symbol)) ?? '']
      if (!operation) return left
      const right = this.arithmetic(level + 1)
      left = chain(left, (value, scope) => operation(value, right(scope)))
    }
  }

  private signed(): Expression {
    const sign = OPERATIONS[['-', '+'].find((symbol) => this.tokens.take(symbol)) ?? '']
    return sign ? chain(this.signed(), (value) => sign(0n, value)) : this.suffixed(this.primary())
  }

  private filtered(value: Expression): Expression {
    if (this.tokens.take('|')) return this.filtered(chain(value, this.filter()))
    return this.tokens.take('is') ? this.filtered(chain(value, this.predicate())) : value
  }

  private predicate(): Transform {
    const { tokens } = this
    const negated = tokens.take('not')
    const holds = this.named(findPredicate)
    const { kind, text } = tokens.peek()
    const startsValue = kind === 'mark' ? '([{'.includes(text) : !['else', 'or', 'and', 'if', 'is'].includes(text)
    const argument = startsValue ? this.suffixed(this.primary()) : () => null
    return (value, scope) => holds(value, argument(scope)) !== negated
  }

  private suffixed(value: Expression): Expression {
    const { tokens } = this
    if (tokens.take('[')) return this.suffixed(chain(value, this.subscript()))
    if (tokens.take('(')) {
      const evaluateArguments = this.arguments()
      return this.suffixed(chain(value, (callee, scope) => callFunction(callee, ...evaluateArguments(scope))))
    }
    if (!tokens.take('.')) return value
    const key = tokens.peek().kind === 'number' ? BigInt(tokens.next().text) : tokens.name()
    return this.suffixed(chain(value, (owner) => (typeof key === 'string' ? attribute(owner, key) : item(owner, key))))
  }

  private subscript(): Transform {
    const { tokens } = this
    const bound = (): Expression => (tokens.at(':') || tokens.at(']') ? () => null : this.expression())
    const first = bound()
    const bounds = [first]
    while (tokens.take(':')) bounds.push(bound())
    tokens.expect(']')
    if (bounds.length === 1) return (value, scope) => item(value, first(scope))
    return (value, scope) =>
      slice(
        defined(value),
        bounds.map((one) => one(scope)),
      )
  }

  private primary(): Expression {
    const { tokens } = this
    const { kind, text } = tokens.peek()
    if (kind === 'string' || kind === 'number') {
      const value = this.literal()
      return () => value
    }
    if (kind === 'name') {
      const constant = CONSTANTS.get(tokens.name())
      return constant === undefined ? (scope) => scope.get(text) : () => constant
    }
    if (tokens.take('[')) {
      const items = tokens.list(']', () => this.expression())
      return (scope) => items.map((one) => one(scope))
    }
    if (tokens.take('{')) return this.dictionary()
    if (tokens.take('(', ')')) return () => new Tuple([])
    if (!tokens.take('(')) tokens.fail('a value')
    const inner = this.tuple()
    tokens.expect(')')
    return inner
  }

  private literal(): PythonValue {
    const { kind, text } = this.tokens.next()
    if (kind === 'number')
      return /[.e]/i.test(text) ? Number(text.replaceAll('_', '')) : BigInt(text.replaceAll('_', ''))
    return unquote(text) + (this.tokens.peek().kind === 'string' ? this.literal() : '')
  }

  private dictionary(): Expression {
    const pairs = this.tokens.list('}', () => {
      const key = this.expression()
      this.tokens.expect(':')
      return [key, this.expression()]
    })
    return (scope) => updateDictionary(new Map(), [pairs.map((pair) => pair.map((one) => one(scope)))], new Map())
  }
}
