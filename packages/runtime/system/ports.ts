import { once } from 'node:events'
import { type AddressInfo, connect, createServer } from 'node:net'
import { describeError, errorCode, UserError } from '../errors.ts'
import { type Endpoint, formatEndpoint } from './address.ts'

/** Returns the error for a port that is taken. The text of `alternative` continues the remedy's sentence. */
export function portInUse(endpoint: Endpoint, alternative: string): UserError {
  return new UserError({
    code: 'PORT_IN_USE',
    message: `The port ${formatEndpoint(endpoint)} is in use by another program.`,
    remedy: `Stop that program ("ss -ltnp sport = :${endpoint.port}" names it)${alternative}.`,
  })
}

export function cannotListen(endpoint: Endpoint, cause: unknown): UserError {
  if (errorCode(cause) === 'EADDRINUSE') return portInUse(endpoint, ', or choose another address')
  return new UserError({
    code: 'CANNOT_LISTEN',
    message: `Cannot listen on ${formatEndpoint(endpoint)} (${describeError(cause)}).`,
    remedy: 'Choose an address of this machine and a port above 1023.',
    cause,
  })
}

/**
 * Listens on a port for a moment, and returns its number, or undefined if it is in use. For port 0, the system chooses
 * a free one.
 */
export function probePort(endpoint: Endpoint): Promise<number | undefined> {
  return new Promise((resolve, reject) => {
    const server = createServer()
    server.once('error', (error) => {
      if (errorCode(error) === 'EADDRINUSE') resolve(undefined)
      else reject(cannotListen(endpoint, error))
    })
    server.listen(endpoint, () => {
      const { port } = server.address() as AddressInfo
      server.close(() => resolve(port))
    })
  })
}

/** Returns whether the endpoint accepts a TCP connection within the time limit. */
export async function acceptsConnections(endpoint: Endpoint, timeoutMs: number): Promise<boolean> {
  const socket = connect(endpoint)
  try {
    await once(socket, 'connect', { signal: AbortSignal.timeout(timeoutMs) })
    return true
  } catch {
    return false
  } finally {
    socket.destroy()
  }
}
