import type { ServerResponse } from 'node:http'

/** Aborts when the caller hangs up, also if it has already. */
export function disconnectSignal({ raw }: { raw: ServerResponse }): AbortSignal {
  if (raw.req.socket.destroyed) return AbortSignal.abort()
  const departure = new AbortController()
  raw.once('close', () => departure.abort())
  return departure.signal
}
