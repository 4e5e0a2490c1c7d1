import { uptime } from 'node:os'
import { DAY, HOUR, SECOND } from '../time.ts'

/**
 * Returns the milliseconds since the boot, by CLOCK_BOOTTIME. Nobody can set that clock, and it runs on while the
 * machine sleeps.
 */
export function msSinceBoot(): number {
  return uptime() * SECOND
}

/**
 * Notices when the wall clock jumps by more than an hour. The clock counts as settled again a day after the last jump.
 */
export class ClockJumpDetector {
  private offset: number
  private unsettledUntil = 0

  constructor(now: number, sinceBoot: number) {
    this.offset = now - sinceBoot
  }

  isSettled(now: number, sinceBoot: number): boolean {
    const offset = now - sinceBoot
    if (Math.abs(offset - this.offset) > HOUR) this.unsettledUntil = sinceBoot + DAY
    this.offset = offset
    return sinceBoot >= this.unsettledUntil
  }
}

const watch = new ClockJumpDetector(Date.now(), msSinceBoot())

/** Code that deletes by age checks this first, since a clock that is set wrong makes everything look old. */
export function isClockSettled(): boolean {
  return watch.isSettled(Date.now(), msSinceBoot())
}
