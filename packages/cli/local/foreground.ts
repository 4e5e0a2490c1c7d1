import { once } from 'node:events'

/**
 * Calls `start`, and returns when a signal asks the process to stop. The signal also aborts a start that is under way.
 */
export async function untilStopped(start: (stopping: AbortSignal) => Promise<void>): Promise<void> {
  const stopping = new AbortController()
  const stopAsked = once(stopping.signal, 'abort')
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stopping.abort())
  await Promise.race([start(stopping.signal), stopAsked])
  await stopAsked
}
