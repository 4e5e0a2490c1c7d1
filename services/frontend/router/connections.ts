import type { Socket } from 'node:net'
import { describeError } from '#runtime/errors'
import { SECOND } from '#runtime/time'
import type { Target } from './backend-servers.ts'
import type { Dialler } from './dialler.ts'
import type { SiteLogs } from './site-logs.ts'
import type { RoutingTable } from './table.ts'

/** In which the requests under way can end. */
const GRACE_MS = 5 * SECOND

/** The connections over which the router carries visitors to backends. They end when their site is no longer served. */
export class Connections {
  private readonly bySite = new Map<string, Set<Socket>>()

  constructor(
    private readonly dialler: Dialler,
    private readonly logs: SiteLogs,
    private readonly table: () => RoutingTable,
  ) {}

  /** A failure is written to the site's log too. */
  async open(target: Target): Promise<Socket> {
    try {
      const timeout = AbortSignal.timeout(this.table().routing.settings.connectTimeout * SECOND)
      const socket = await this.dialler.connect(target, timeout)
      this.add(target.site, socket)
      return socket
    } catch (error) {
      this.report(target, error)
      throw error
    }
  }

  report({ site, dial }: Target, error: unknown): void {
    this.logs.addError(site, `The backend ${dial} cannot be reached: ${describeError(error)}`)
  }

  /** Call it when the table has changed. */
  follow(): void {
    for (const site of this.bySite.keys()) this.closeIfGone(site)
  }

  private add(site: string, socket: Socket): void {
    const sockets = this.bySite.get(site) ?? new Set()
    this.bySite.set(site, sockets.add(socket))
    socket.once('close', () => {
      sockets.delete(socket)
      if (sockets.size === 0) this.bySite.delete(site)
    })
    // The site may have left while this was being opened.
    this.closeIfGone(site)
  }

  private isServed(reference: string): boolean {
    const site = this.table().siteCalled(reference)
    return site !== undefined && !site.suspended
  }

  private closeIfGone(site: string): void {
    if (this.isServed(site)) return
    setTimeout(() => {
      if (this.isServed(site)) return
      for (const socket of this.bySite.get(site) ?? []) socket.destroy(new Error('the site is no longer served'))
    }, GRACE_MS).unref()
  }
}
