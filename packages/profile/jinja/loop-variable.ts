import type { PythonValue } from '#runtime/formats/python'
import { Bag, Callable, defined } from './objects.ts'
import type { Scope } from './scope.ts'

type Readers = Record<string, () => PythonValue>

/** Attributes that are worked out when they are read. */
class Computed extends Map<string, PythonValue> {
  constructor(private readonly readers: Readers) {
    super(Object.keys(readers).map((name) => [name, null]))
  }

  override get(name: string): PythonValue | undefined {
    return this.has(name) ? this.readers[name]?.() : undefined
  }
}

/**
 * The variable `loop`. As in Jinja, it takes a round only when that is due, or when `last` or `length` asks for it.
 * So a loop's condition sees what the rounds before have done, and a round's memory is free once it has run.
 */
export class Loop extends Bag {
  private index = -1
  private readonly ahead = new Map<number, Scope>()

  override readonly attributes = new Computed({
    index: () => BigInt(this.index + 1),
    index0: () => BigInt(this.index),
    revindex: () => BigInt(this.remaining() + 1),
    revindex0: () => BigInt(this.remaining()),
    length: () => BigInt(this.index + 1 + this.remaining()),
    first: () => this.index === 0,
    last: () => this.remaining(1) === 0,
    cycle: () => new Callable((choices) => defined(choices[this.index % choices.length])),
  })

  constructor(private readonly rounds: Iterator<Scope>) {
    super('loop', {})
  }

  get hasRun(): boolean {
    return this.index >= 0
  }

  nextRound(): Scope | undefined {
    if (this.remaining(1) === 0) return undefined
    this.index += 1
    const scope = this.ahead.get(this.index)
    this.ahead.delete(this.index)
    scope?.variables.set('loop', this)
    return scope
  }

  /** Counts the rounds after this one, and stops looking once it has `enough`. */
  private remaining(enough = Number.POSITIVE_INFINITY): number {
    while (this.ahead.size < enough) {
      const { done, value } = this.rounds.next()
      if (done) break
      this.ahead.set(this.index + 1 + this.ahead.size, value)
    }
    return this.ahead.size
  }
}
