import { catchStackOverflow } from '#runtime/errors'
import type { PythonValue } from '#runtime/formats/python'
import type { SourceLine } from '../errors.ts'
import { ExpressionParser } from './expressions.ts'
import { GLOBALS } from './globals.ts'
import { VariableScope } from './scope.ts'
import { StatementParser, type TemplateImporter } from './statements.ts'
import { TokenStream } from './tokens.ts'

// This folder implements Jinja2 as SlapOS sets it up. No JavaScript template engine would do: profiles rely on Python's
// truth values, methods and mutable lists, and a requester's text must stay tainted through every operation while it
// still compares equal to its untainted form.

export interface Template {
  text: string
  origin: SourceLine
}

export interface RenderOptions {
  /** The template and all that it imports see these variables. */
  variables: Record<string, PythonValue>
  load(name: string): Template
}

const MAX_IMPORT_DEPTH = 32

function globalScope(variables: Record<string, PythonValue>): VariableScope {
  return new VariableScope(Object.entries({ ...GLOBALS, ...variables }))
}

export function renderTemplate(template: Template, { variables, load }: RenderOptions): string {
  const globals = globalScope(variables)

  function run({ text, origin }: Template, within: VariableScope, output: string[], depth: number): VariableScope {
    if (depth > MAX_IMPORT_DEPTH) throw new Error('templates import each other in a circle.')
    const importer: TemplateImporter = (name, scope = globals, into) => run(load(name), scope, into, depth + 1)
    const scope = within.inner()
    // Jinja drops the last line end.
    new StatementParser(new TokenStream(text.replace(/\n$/, ''), origin), importer).body()(scope, output)
    return scope
  }

  const output: string[] = []
  catchStackOverflow(() => run(template, globals, output, 0))
  return output.join('')
}

export function evaluateExpression(
  text: string,
  origin: SourceLine,
  variables: Record<string, PythonValue>,
): PythonValue {
  const tokens = new TokenStream(`{{ ${text} }}`, origin)
  tokens.next()
  tokens.expect('{{')
  const expression = catchStackOverflow(() => new ExpressionParser(tokens).expression())
  tokens.expect('}}')
  return catchStackOverflow(() => expression(globalScope(variables)))
}
