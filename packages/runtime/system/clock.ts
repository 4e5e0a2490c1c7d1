import { uptime } from 'node:os'
import { DAY, HOUR, SECOND } from '../time.ts'

/** The kernel's CLOCK_BOOTTIME, which nobody can set, and which runs on while the machine sleeps. */
export function bootTime(): number {
  return uptime() * SECOND
}

/** Notices when the calendar is set by more than an hour, and trusts it again once that has stood for a day. */
export class ClockWatch {
  private offset: number
  private doubtedUntil = 0

  constructor(now: number, sinceBoot: number) {
    this.offset = now - sinceBoot
  }

  isSettled(now: number, sinceBoot: number): boolean {
    const offset = now - sinceBoot
    if (Math.abs(offset - this.offset) > HOUR) this.doubtedUntil = sinceBoot + DAY
    this.offset = offset
    return sinceBoot >= this.doubtedUntil
  }
}

const watch = new ClockWatch(Date.now(), bootTime())

/** Whatever deletes by age asks this first, since a clock that is set wrong makes everything look old. */
export function isClockSettled(): boolean {
  return watch.isSettled(Date.now(), bootTime())
}
