import type { IncomingMessage } from 'node:http'
import { accepts, type Endpoint, formatEndpoint } from '#runtime/address'
import { liveFile } from '#runtime/files'
import { parseJson } from '#runtime/json'
import { checker } from '#runtime/schema'
import { SECOND } from '#runtime/time'
import { Routing } from '#types/frontend'
import { OWN_PORTS } from '../files.ts'
import { ASK_PATHS, ASKED, type Route, type Transport, viaEntry } from '../protocol.ts'
import { decide, decideBehindCache, type Situation } from './decide.ts'
import { Dialler } from './dialler.ts'
import { Health } from './health.ts'
import type { SiteLogs } from './site-logs.ts'
import { RoutingTable } from './table.ts'
import type { Pool, Target } from './targets.ts'
import { Tunnels } from './tunnels.ts'

const checkRouting = checker(Routing)

/** Holds what decisions depend on, and keeps it current. */
export class Router implements Situation {
  table: RoutingTable
  cacheDial: string | undefined
  readonly via: string
  private readonly readTable: () => RoutingTable
  private readonly dialler: Dialler
  private readonly health: Health
  private readonly tunnels: Tunnels
  private readonly cache: Endpoint

  constructor(
    { routing, guid, address }: { routing: string; guid: string; address: string },
    readonly secret: string,
    logs: SiteLogs,
  ) {
    this.readTable = liveFile(routing, (text) => new RoutingTable(checkRouting(parseJson(text, routing), routing)))
    this.table = this.readTable()
    this.via = viaEntry(guid)
    this.cache = { host: address, port: OWN_PORTS.cache }
    this.dialler = new Dialler(address, () => this.table.routing.settings.allowsLocalBackends)
    this.tunnels = new Tunnels(this.dialler, logs, () => this.table.routing.settings.connectTimeout * SECOND)
    this.health = new Health(this.dialler, logs)
    this.health.follow(this.table)
  }

  /** Takes up a changed list of sites. Cached sites go around a cache that is down. */
  async refresh(): Promise<void> {
    const table = this.readTable()
    if (table !== this.table) {
      this.table = table
      this.health.follow(table)
      this.tunnels.follow(table)
    }
    const isUp = table.routing.hasCache && (await accepts(this.cache, SECOND))
    this.cacheDial = isUp ? formatEndpoint(this.cache) : undefined
  }

  route({ url, headers }: IncomingMessage): Route {
    const question = {
      scheme: headers[ASKED.scheme] === 'https' ? ('https' as const) : ('http' as const),
      host: headers.host ?? '',
      localPort: String(headers[ASKED.port]),
      uri: String(headers[ASKED.uri]),
      method: String(headers[ASKED.method]),
      isUpgrade: Boolean(headers[ASKED.upgrade]),
      headers,
    }
    return url?.startsWith(ASK_PATHS.behindCache) ? decideBehindCache(question, this) : decide(question, this)
  }

  pick(pool: Pool): Target | undefined {
    return this.health.pick(pool)
  }

  wayTo(target: Target): { transport: Transport; dial: string } {
    if (this.dialler.isSimple(target)) return { transport: target.tls ? 'tls' : 'plain', dial: target.dial }
    return { transport: 'plain', dial: this.tunnels.dialFor(target) }
  }
}
