import { constants } from 'node:crypto'
import { createServer, type Server } from 'node:https'
import type { Socket } from 'node:net'
import { describeError } from '../errors.ts'
import type { Logger } from '../log.ts'
import { liveFile } from '../system/live-file.ts'
import type { TlsFiles } from './tls.ts'

export interface TlsOptions extends TlsFiles {
  /** A server that renews its own certificate does so here, before each handshake. The function must not throw. */
  beforeHandshake?: () => Promise<void>
}

/** Making session tickets is a quarter of a handshake's cost, and the clients that connect often never use them. */
const secureOptions = constants.SSL_OP_NO_TICKET

/** Creates an HTTPS server that checks its TLS files whenever a client connects, so that a renewal needs no signal. */
export function createRenewingServer(tls: TlsOptions, log: Logger): Server {
  const readers = [tls.caFile, tls.certFile, tls.keyFile].map((file) => liveFile(file, String))
  function read(): Record<string, string | undefined> {
    const [ca, cert, key] = readers.map((reader) => reader())
    return { ca, cert, key }
  }
  let current = read()
  let lastFailure = ''
  // A client certificate is optional in the handshake, because callers of public routes have none.
  const server = createServer({ ...current, secureOptions, requestCert: true, rejectUnauthorized: false })

  function refresh(): void {
    try {
      const found = read()
      if (Object.keys(found).every((name) => found[name] === current[name])) return
      current = found
      server.setSecureContext({ ...found, secureOptions })
    } catch (error) {
      const failure = describeError(error)
      if (failure !== lastFailure)
        log.warn(`Could not read the certificate again, and keeps the one in use: ${failure}`)
      lastFailure = failure
    }
  }

  // Node starts the handshake in its own listener, and has no hook before it.
  const handshakes = server.listeners('connection')
  return server.removeAllListeners('connection').on('connection', async (socket: Socket) => {
    if (tls.beforeHandshake) {
      socket.on('error', () => socket.destroy())
      await tls.beforeHandshake()
      if (socket.destroyed) return
    }
    refresh()
    for (const handshake of handshakes) handshake.call(server, socket)
  })
}
