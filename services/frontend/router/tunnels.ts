import { readdirSync, rmSync } from 'node:fs'
import { createServer, type Server, type Socket } from 'node:net'
import { join } from 'node:path'
import { joinStreams } from '#runtime/system/programs'
import { SOCKET_FOLDER } from '../files.ts'
import { type BackendServer, backendServersOf } from './backend-servers.ts'
import type { BackendConnections } from './connections.ts'
import type { RoutingTable } from './table.ts'

const SUFFIX = '.tunnel'
/** A local socket refuses connections that it cannot queue, and a site's WebSockets may all come back at once. */
const BACKLOG = 4096

/**
 * Keeps a local socket for each backend server that Caddy cannot dial itself, or to which a connection may last so long
 * that the router must be able to close it. The router does the connecting, and the TLS.
 */
export class Tunnels {
  private readonly open = new Map<string, { server: BackendServer; listener: Server }>()

  constructor(private readonly connections: BackendConnections) {
    const stale = readdirSync(SOCKET_FOLDER).filter((name) => name.endsWith(SUFFIX))
    for (const name of stale) rmSync(join(SOCKET_FOLDER, name))
  }

  /** Returns what Caddy dials. A local socket listens as soon as this returns. */
  dialFor(server: BackendServer): string {
    const path = join(SOCKET_FOLDER, `${server.id}${server.http2 ? '.h2' : ''}${SUFFIX}`)
    if (!this.open.has(path)) {
      const listener = createServer((caddy) => void this.carry(caddy, server))
      listener.on('error', (error) => {
        this.connections.logFailure(server, error)
        this.close(path)
      })
      this.open.set(path, { server, listener: listener.listen({ path, backlog: BACKLOG }) })
    }
    return `unix/${path}`
  }

  /** Closes the tunnels that no site needs any more. Their open connections run to their end. */
  applyTable(table: RoutingTable): void {
    for (const [path, { server }] of this.open) {
      const site = table.siteByReference(server.site)
      if (!site || !backendServersOf(site).some(({ id }) => id === server.id)) this.close(path)
    }
  }

  private close(path: string): void {
    this.open.get(path)?.listener.close()
    this.open.delete(path)
  }

  private async carry(caddy: Socket, server: BackendServer): Promise<void> {
    caddy.on('error', () => caddy.destroy())
    try {
      const backend = await this.connections.open(server)
      joinStreams(caddy, backend)
      if (caddy.destroyed) backend.destroy()
      caddy.once('close', () => backend.destroySoon())
    } catch {
      caddy.destroy()
    }
  }
}
