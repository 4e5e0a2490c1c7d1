import { type Loop, startLoop } from '#runtime/async/loop'
import type { Logger } from '#runtime/log'
import { SECOND } from '#runtime/time'
import type { Store } from '../store/store.ts'
import { repairGroups } from './group-repair.ts'
import type { AskPbs } from './retirement.ts'
import { rollOut } from './rollout.ts'
import { SilenceWatcher } from './silence.ts'
import { rescueStranded } from './stranded.ts'

const PERIOD_MS = SECOND / 2
/** Where much cannot be mended, looking at it again takes no more than about a tenth of the time. */
const PAUSE_PER_WORK = 10
const MAX_PAUSE_MS = 10 * SECOND

export interface HealerOptions {
  store: Store
  silenceMs: number
  askPbs: AskPbs
  log: Logger
}

/**
 * Starts the loops that mend what a lost computer or an upgrade has left. Each step is planned again inside its own
 * transaction, so every master may run them.
 */
export function startHealer({ store, silenceMs, askPbs, log }: HealerOptions): Loop[] {
  function repeat(task: string, work: () => Promise<void>): Loop {
    return startLoop({ task, log }, async () => {
      const start = performance.now()
      await work()
      return Math.min(MAX_PAUSE_MS, PERIOD_MS + PAUSE_PER_WORK * (performance.now() - start))
    })
  }
  const watcher = new SilenceWatcher(store, silenceMs)
  return [
    startLoop({ task: 'find silent computers', log }, () => watcher.check().then(() => PERIOD_MS)),
    // A computer that was down before this master started may be back, and must get the time to say so.
    repeat('rescue the instances of silent computers', async () =>
      watcher.isSure ? rescueStranded(store) : undefined,
    ),
    repeat('repair replica groups', () => repairGroups(store, askPbs)),
    repeat('roll out a new build', () => rollOut(store)),
  ]
}
