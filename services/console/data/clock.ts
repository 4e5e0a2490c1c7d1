import { SECOND } from '#runtime/time'
import { useStore, ValueStore } from './store.ts'

const ticks = new ValueStore(0)
setInterval(() => ticks.set(ticks.get() + 1), SECOND)

/** Returns the current time, and renders the component again every second. */
export function useNow(): number {
  useStore(ticks)
  return Date.now()
}
