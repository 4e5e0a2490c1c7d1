import type { PythonValue } from '#runtime/formats/python'
import { Callable, defined, SimpleNamespace } from './objects.ts'
import type { VariableScope } from './scope.ts'

type Readers = Record<string, () => PythonValue>

/** Attributes that are worked out when they are read. */
class ComputedAttributes extends Map<string, PythonValue> {
  constructor(private readonly readers: Readers) {
    super(Object.keys(readers).map((name) => [name, null]))
  }

  override get(name: string): PythonValue | undefined {
    return this.has(name) ? this.readers[name]?.() : undefined
  }
}

/**
 * The variable `loop`. As in Jinja, an iteration is fetched only when it is due, or when `last` or `length` needs it. A
 * loop's condition therefore sees what earlier iterations did, and an iteration's memory is freed once it has run.
 */
export class LoopVariable extends SimpleNamespace {
  private index = -1
  private readonly ahead = new Map<number, VariableScope>()

  override readonly attributes = new ComputedAttributes({
    index: () => BigInt(this.index + 1),
    index0: () => BigInt(this.index),
    revindex: () => BigInt(this.remaining() + 1),
    revindex0: () => BigInt(this.remaining()),
    length: () => BigInt(this.index + 1 + this.remaining()),
    first: () => this.index === 0,
    last: () => this.remaining(1) === 0,
    cycle: () => new Callable((choices) => defined(choices[this.index % choices.length])),
  })

  constructor(private readonly iterations: Iterator<VariableScope>) {
    super('loop', {})
  }

  get hasRun(): boolean {
    return this.index >= 0
  }

  nextIteration(): VariableScope | undefined {
    if (this.remaining(1) === 0) return undefined
    this.index += 1
    const scope = this.ahead.get(this.index)
    this.ahead.delete(this.index)
    scope?.variables.set('loop', this)
    return scope
  }

  /** Counts the iterations after the current one, and stops fetching once it has found `enough`. */
  private remaining(enough = Number.POSITIVE_INFINITY): number {
    while (this.ahead.size < enough) {
      const { done, value } = this.iterations.next()
      if (done) break
      this.ahead.set(this.index + 1 + this.ahead.size, value)
    }
    return this.ahead.size
  }
}
