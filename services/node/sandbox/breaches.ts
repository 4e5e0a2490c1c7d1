import { formatSize } from '#runtime/formats/units'
import { formatDate, MINUTE } from '#runtime/time'
import { DEFAULT_PROCESSES, type Limits } from '#types/limits'
import type { CgroupCounters } from './cgroups.ts'

/** A breach that has passed is still named for this long, so that its owner learns why a service restarted. */
const REMEMBERED_MS = 15 * MINUTE
/** A quota refuses the write that would cross it, so a full partition lies just below its limit. */
const FULL_SHARE = 0.98

/** Notes when an instance has run into its limits. */
export class Breaches {
  private last: CgroupCounters | undefined
  private memory: { at: number; text: string } | undefined
  private processes: { at: number; text: string } | undefined

  /** The first counters are only a starting point, since they may be of any age. */
  note(counters: CgroupCounters, limits: Limits, now: number): void {
    const { last } = this
    this.last = counters
    const when = formatDate(now)
    if (last && counters.oomKills > last.oomKills) {
      const text = limits.memory
        ? `It reached its memory limit of ${formatSize(limits.memory)} at ${when}, so one of its processes was ended. Raise the limit with --memory.`
        : `Its computer ran out of memory at ${when}, so one of its processes was ended. Give the services there limits with --memory.`
      this.memory = { at: now, text }
    }
    if (last && counters.refusedForks > last.refusedForks) {
      const limit = limits.processes ?? DEFAULT_PROCESSES
      const text = `It reached its limit of ${limit} processes at ${when}, and could start no more. Raise the limit with --processes.`
      this.processes = { at: now, text }
    }
  }

  /** The owner has answered the warnings by changing the limits. */
  forget(): void {
    this.memory = undefined
    this.processes = undefined
  }

  describe(limits: Limits, disk: number | null, now: number): string | undefined {
    const recent = [this.memory, this.processes].flatMap((breach) =>
      breach && Math.abs(now - breach.at) < REMEMBERED_MS ? breach.text : [],
    )
    if (limits.disk && disk !== null && disk >= FULL_SHARE * limits.disk) {
      const sizes = `${formatSize(disk)}, and its limit on disk is ${formatSize(limits.disk)}`
      recent.push(`Its files take ${sizes}. Delete some, or raise the limit with --disk.`)
    }
    return recent.join(' ') || undefined
  }
}
