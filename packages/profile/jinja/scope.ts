import type { PythonValue } from '#runtime/formats/python'
import { didYouMean } from '../suggest.ts'
import { Undefined } from './objects.ts'

export class VariableScope {
  readonly variables: Map<string, PythonValue>

  constructor(
    variables: Iterable<[string, PythonValue]> = [],
    private readonly outer?: VariableScope,
  ) {
    this.variables = new Map(variables)
  }

  get(name: string): PythonValue {
    for (let scope: VariableScope | undefined = this; scope; scope = scope.outer) {
      const value = scope.variables.get(name)
      if (value !== undefined) return value
    }
    return new Undefined(() => `"${name}" is not defined.${didYouMean(name, this.names())}`)
  }

  inner(variables: Iterable<[string, PythonValue]> = []): VariableScope {
    return new VariableScope(variables, this)
  }

  private names(): string[] {
    return [...this.variables.keys(), ...(this.outer?.names() ?? [])]
  }
}
