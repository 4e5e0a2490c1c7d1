import { SECOND } from '#runtime/time'
import { Store, useStore } from './store.ts'

const ticks = new Store(0)
setInterval(() => ticks.set(ticks.get() + 1), SECOND)

/** Has the component drawn again every second. */
export function useNow(): number {
  useStore(ticks)
  return Date.now()
}
