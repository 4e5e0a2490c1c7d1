import type { ServerResponse } from 'node:http'

/** Returns a signal that aborts when the client hangs up, or is aborted already if the client has gone. */
export function disconnectSignal({ raw }: { raw: ServerResponse }): AbortSignal {
  if (raw.req.socket.destroyed) return AbortSignal.abort()
  const controller = new AbortController()
  raw.once('close', () => controller.abort())
  return controller.signal
}
