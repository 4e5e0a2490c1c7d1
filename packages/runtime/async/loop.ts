import { describeError } from '../errors.ts'
import type { Logger } from '../log.ts'
import { backoff, SECOND, sleep } from '../time.ts'
import { Wakeup } from './wakeup.ts'

export interface RetryOptions {
  /** The task's name completes the log message "Could not ...". */
  task: string
  log: Logger
  maxRetryMs?: number
}

export interface Loop {
  /** Cuts the current pause short. */
  wake(): void
  /** Aborts the step's signal and waits for the step to end. */
  stop(): Promise<void>
}

/** Counts failures in a row, and logs a failure only if its reason differs from the last one. */
class FailureTracker {
  private count = 0
  private last: string | undefined

  constructor(private readonly options: RetryOptions) {}

  /** Returns the pause before the next try. */
  add(error: unknown): number {
    const { task, log, maxRetryMs = 2 * SECOND } = this.options
    const reason = describeError(error)
    if (reason !== this.last) log.warn(`Could not ${task}, and will try again: ${reason}`)
    this.last = reason
    this.count += 1
    return backoff(this.count, 50, maxRetryMs)
  }

  clear(): void {
    this.count = 0
    this.last = undefined
  }
}

/** Repeats a step, which returns the pause before its next run. A step that throws is retried with growing delays. */
export function startLoop(options: RetryOptions, step: (signal: AbortSignal) => Promise<number>): Loop {
  const stopping = new AbortController()
  const wakeup = new Wakeup()
  const failures = new FailureTracker(options)

  async function run(): Promise<void> {
    while (!stopping.signal.aborted) {
      let pause = 0
      try {
        pause = await step(stopping.signal)
        failures.clear()
      } catch (error) {
        if (!stopping.signal.aborted) pause = failures.add(error)
      }
      await wakeup.wait(pause, stopping.signal)
    }
  }

  const running = run()
  return {
    wake: () => wakeup.notify(),
    stop: () => {
      stopping.abort()
      return running
    },
  }
}

/** Tries until the work succeeds. Use it for something that a service cannot start without. */
export async function retryForever<T>(options: RetryOptions, work: () => Promise<T>): Promise<T> {
  const failures = new FailureTracker(options)
  for (;;) {
    try {
      return await work()
    } catch (error) {
      await sleep(failures.add(error))
    }
  }
}
