import { readdirSync, rmSync } from 'node:fs'
import { createServer, type Server, type Socket } from 'node:net'
import { join } from 'node:path'
import { describeError } from '#runtime/errors'
import { joinStreams } from '#runtime/programs'
import { SOCKET_FOLDER } from '../files.ts'
import type { Dialler } from './dialler.ts'
import type { SiteLogs } from './site-logs.ts'
import type { RoutingTable } from './table.ts'
import { type Target, targetsOf } from './targets.ts'

const SUFFIX = '.tunnel'

/** A local socket for each backend that Caddy cannot dial itself. The router does the connecting, and the TLS. */
export class Tunnels {
  private readonly open = new Map<string, { target: Target; server: Server }>()

  constructor(
    private readonly dialler: Dialler,
    private readonly logs: SiteLogs,
    private readonly timeoutMs: () => number,
  ) {
    const stale = readdirSync(SOCKET_FOLDER).filter((name) => name.endsWith(SUFFIX))
    for (const name of stale) rmSync(join(SOCKET_FOLDER, name))
  }

  /** Returns what Caddy dials. A local socket listens as soon as this returns. */
  dialFor(target: Target): string {
    const path = join(SOCKET_FOLDER, target.id + SUFFIX)
    if (!this.open.has(target.id)) {
      const server = createServer((caddy) => void this.carry(caddy, target))
      server.on('error', (error) => {
        this.report(target, error)
        this.close(target.id)
      })
      this.open.set(target.id, { target, server: server.listen(path) })
    }
    return `unix/${path}`
  }

  /** Closes those that no site has any more. Their connections run to their end. */
  follow(table: RoutingTable): void {
    for (const [id, { target }] of this.open) {
      const site = table.siteCalled(target.site)
      if (!site || !targetsOf(site).some((other) => other.id === id)) this.close(id)
    }
  }

  private close(id: string): void {
    this.open.get(id)?.server.close()
    this.open.delete(id)
  }

  private report({ site, dial }: Target, error: unknown): void {
    this.logs.addError(site, `The backend ${dial} cannot be reached: ${describeError(error)}`)
  }

  private async carry(caddy: Socket, target: Target): Promise<void> {
    caddy.on('error', () => caddy.destroy())
    try {
      const backend = await this.dialler.connect(target, AbortSignal.timeout(this.timeoutMs()))
      joinStreams(caddy, backend)
      if (caddy.destroyed) backend.destroy()
      caddy.once('close', () => backend.destroySoon())
    } catch (error) {
      this.report(target, error)
      caddy.destroy()
    }
  }
}
