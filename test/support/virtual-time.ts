import { setImmediate } from 'node:timers/promises'

/** Returns a seeded generator of numbers from 0 to 1. */
export function seeded(seed) {
  let state = Math.imul(seed, 0x9e3779b1) || 1
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) | 0
    return (Math.imul(state ^ (state >>> 15), 0x85ebca6b) >>> 0) / 2 ** 32
  }
}

/** A simulated clock, which jumps to the next timer once every task is waiting. */
export class VirtualTime {
  now = 0
  #timers = []

  sleep(ms) {
    return new Promise((wake) => {
      const at = this.now + ms
      this.#timers.splice(this.#timers.findLastIndex((timer) => timer.at > at) + 1, 0, { at, wake })
    })
  }

  /** Fires timers until `end`, or until `isOver` returns true. `isOver` is called after every event. */
  async runUntil(end, isOver) {
    await setImmediate()
    while (this.#timers.length > 0 && this.now < end && !isOver()) {
      const { at, wake } = this.#timers.pop()
      this.now = at
      wake()
      await setImmediate()
    }
  }
}
