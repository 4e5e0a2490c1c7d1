import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'
import { type Endpoint, formatEndpoint } from '#runtime/system/address'
import { cannotListen } from '#runtime/system/ports'

/** Passes the TCP connections to a local port on to a target that can change. */
export class PortForwarder {
  private readonly sockets = new Set<Socket>()
  private readonly server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => this.forward(client))
  private target: Endpoint | undefined

  constructor(private readonly onFailure: (error: Error) => void) {}

  /** Returns the endpoint that it listens on. The system chooses the port if that is 0. */
  async listen(endpoint: Endpoint): Promise<Endpoint> {
    try {
      await once(this.server.listen(endpoint), 'listening')
    } catch (error) {
      throw cannotListen(endpoint, error)
    }
    this.server.on('error', this.onFailure)
    return { host: endpoint.host, port: (this.server.address() as AddressInfo).port }
  }

  /** Closes the connections to the earlier target, and returns whether this one differs. No target refuses all. */
  leadTo(target: Endpoint | undefined): boolean {
    if ((target && formatEndpoint(target)) === (this.target && formatEndpoint(this.target))) return false
    this.target = target
    for (const socket of this.sockets) socket.destroy()
    return true
  }

  close(): void {
    this.server.close()
    this.leadTo(undefined)
  }

  private forward(client: Socket): void {
    if (!this.target) {
      client.destroy()
      return
    }
    const backend = connect({ ...this.target, allowHalfOpen: true, noDelay: true })
    backend.once('error', this.onFailure).once('connect', () => backend.off('error', this.onFailure))
    this.pipe(client, backend)
    this.pipe(backend, client)
  }

  private pipe(from: Socket, to: Socket): void {
    this.sockets.add(from)
    from.on('error', () => to.destroy()).on('close', () => this.sockets.delete(from))
    from.pipe(to)
  }
}
