import { once } from 'node:events'

/** Starts something, and returns when a signal asks for its end. That also cuts the start short. */
export async function untilStopped(start: (stopping: AbortSignal) => Promise<void>): Promise<void> {
  const stopping = new AbortController()
  const stopAsked = once(stopping.signal, 'abort')
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stopping.abort())
  await Promise.race([start(stopping.signal), stopAsked])
  await stopAsked
}
