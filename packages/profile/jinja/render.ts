import { withinStack } from '#runtime/errors'
import type { PythonValue } from '#runtime/formats/python'
import type { Origin } from '../errors.ts'
import { Expressions } from './expressions.ts'
import { GLOBALS } from './globals.ts'
import { Scope } from './scope.ts'
import { type Importer, Statements } from './statements.ts'
import { Tokens } from './tokens.ts'

/**
 * Jinja2, as SlapOS sets it up. No JavaScript engine would do: profiles rely on Python's truth, methods and mutable
 * lists, and a requester's text has to stay guarded through every operation while still comparing as what it is.
 */

export interface Template {
  text: string
  origin: Origin
}

export interface Rendering {
  /** Seen by the template and by all that it imports. */
  variables: Record<string, PythonValue>
  load(name: string): Template
}

const MAX_IMPORT_DEPTH = 32

function globalScope(variables: Record<string, PythonValue>): Scope {
  return new Scope(Object.entries({ ...GLOBALS, ...variables }))
}

export function renderTemplate(template: Template, { variables, load }: Rendering): string {
  const globals = globalScope(variables)

  function run({ text, origin }: Template, within: Scope, output: string[], depth: number): Scope {
    if (depth > MAX_IMPORT_DEPTH) throw new Error('templates import each other in a circle.')
    const importer: Importer = (name, scope = globals, into) => run(load(name), scope, into, depth + 1)
    const scope = within.inner()
    // Jinja drops the last line end.
    new Statements(new Tokens(text.replace(/\n$/, ''), origin), importer).body()(scope, output)
    return scope
  }

  const output: string[] = []
  withinStack(() => run(template, globals, output, 0))
  return output.join('')
}

export function evaluateExpression(text: string, origin: Origin, variables: Record<string, PythonValue>): PythonValue {
  const tokens = new Tokens(`{{ ${text} }}`, origin)
  tokens.next()
  tokens.expect('{{')
  const expression = withinStack(() => new Expressions(tokens).expression())
  tokens.expect('}}')
  return withinStack(() => expression(globalScope(variables)))
}
