export const never = () => new Promise(() => undefined)

/** A machine with a clock of its own, which can be paused and can crash. Each start is a new `life`. */
export class Machine {
  life = 0
  isUp = true
  pausedUntil = 0

  constructor(history, name) {
    Object.assign(this, { history, name, rate: 0.992 + 0.016 * history.random(), offset: 1e6 * history.random() })
  }

  now() {
    return this.offset + this.history.time.now * this.rate
  }

  /** Passes a result to this machine's code: late if the machine is paused, and never if it has crashed meanwhile. */
  async resume(work) {
    const { life } = this
    const { time } = this.history
    const result = await work
    while (time.now < this.pausedUntil) await time.sleep(this.pausedUntil - time.now)
    return life === this.life && !this.isCrashed ? result : never()
  }

  sleep(ms) {
    return this.resume(this.history.time.sleep(ms))
  }

  /** A request that has timed out may still arrive. */
  call(other, timeoutMs, handle) {
    const { history } = this
    const exchange = async () => {
      await history.deliver(this, other)
      const answer = await other.resume().then(handle)
      await history.deliver(other, this)
      return answer
    }
    return this.resume(Promise.race([exchange(), history.time.sleep(timeoutMs)]))
  }
}
