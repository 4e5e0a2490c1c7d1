import { readFileSync } from 'node:fs'
import { bootTime } from '#runtime/system/clock'

export interface Moment {
  boot: string
  sinceBootMs: number
}

/** It can be stored, and never runs ahead: the time between its last reading and the first after a reboot is lost. */
export interface Stopwatch {
  elapsedMs: number
  readAt: Moment
}

export function thisMoment(): Moment {
  return { boot: readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim(), sinceBootMs: bootTime() }
}

/** Without one, it starts one. */
export function advanced(watch: Stopwatch | undefined, now: Moment): Stopwatch {
  const { elapsedMs, readAt } = watch ?? { elapsedMs: 0, readAt: now }
  // A container may count from its own start.
  const passedMs = readAt.boot === now.boot ? Math.max(0, now.sinceBootMs - readAt.sinceBootMs) : 0
  return { elapsedMs: elapsedMs + passedMs, readAt: now }
}
