import { type Loop, startLoop } from '#runtime/async/loop'
import type { Logger } from '#runtime/log'
import { runOrFail } from '#runtime/system/programs'
import { HOUR, MINUTE } from '#runtime/time'

export interface ChangeHook extends Pick<Loop, 'stop'> {
  notify(): void
}

/** Runs the program of --on-change in the background after each change, and again until it has succeeded. */
export function startChangeHook(program: string, log: Logger): ChangeHook {
  let changes = 0
  let reported = 0
  const loop = startLoop({ task: 'report a change', log, maxRetryMs: MINUTE }, async (signal) => {
    const seen = changes
    if (seen !== reported) await runOrFail(program, [program], { timeoutMs: MINUTE, signal })
    reported = seen
    return HOUR
  })
  return {
    notify() {
      changes += 1
      loop.wake()
    },
    stop: loop.stop,
  }
}
