import { readdirSync, rmSync } from 'node:fs'
import { createServer, type Server, type Socket } from 'node:net'
import { join } from 'node:path'
import { joinStreams } from '#runtime/system/programs'
import { SOCKET_FOLDER } from '../files.ts'
import { type Target, targetsOf } from './backend-servers.ts'
import type { Connections } from './connections.ts'
import type { RoutingTable } from './table.ts'

const SUFFIX = '.tunnel'
/** A local socket refuses those that it cannot queue, and a site's WebSockets may all come back at once. */
const BACKLOG = 4096

/**
 * A local socket for each backend that Caddy cannot dial itself, or to which a connection may last so long that the
 * router must be able to close it. The router does the connecting, and the TLS.
 */
export class Tunnels {
  private readonly open = new Map<string, { target: Target; server: Server }>()

  constructor(private readonly connections: Connections) {
    const stale = readdirSync(SOCKET_FOLDER).filter((name) => name.endsWith(SUFFIX))
    for (const name of stale) rmSync(join(SOCKET_FOLDER, name))
  }

  /** Returns what Caddy dials. A local socket listens as soon as this returns. */
  dialFor(target: Target): string {
    const path = join(SOCKET_FOLDER, `${target.id}${target.http2 ? '.h2' : ''}${SUFFIX}`)
    if (!this.open.has(path)) {
      const server = createServer((caddy) => void this.carry(caddy, target))
      server.on('error', (error) => {
        this.connections.report(target, error)
        this.close(path)
      })
      this.open.set(path, { target, server: server.listen({ path, backlog: BACKLOG }) })
    }
    return `unix/${path}`
  }

  /** Closes those that no site has any more. Their connections run to their end. */
  follow(table: RoutingTable): void {
    for (const [path, { target }] of this.open) {
      const site = table.siteCalled(target.site)
      if (!site || !targetsOf(site).some(({ id }) => id === target.id)) this.close(path)
    }
  }

  private close(path: string): void {
    this.open.get(path)?.server.close()
    this.open.delete(path)
  }

  private async carry(caddy: Socket, target: Target): Promise<void> {
    caddy.on('error', () => caddy.destroy())
    try {
      const backend = await this.connections.open(target)
      joinStreams(caddy, backend)
      if (caddy.destroyed) backend.destroy()
      caddy.once('close', () => backend.destroySoon())
    } catch {
      caddy.destroy()
    }
  }
}
