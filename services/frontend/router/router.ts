import type { IncomingMessage } from 'node:http'
import { parseJson } from '#runtime/formats/json'
import { checker } from '#runtime/formats/schema'
import { accepts, type Endpoint, formatEndpoint } from '#runtime/system/address'
import { liveFile } from '#runtime/system/files'
import { SECOND } from '#runtime/time'
import { Routing, type Site } from '#types/frontend'
import { OWN_PORTS } from '../files.ts'
import { ASKED, type Route, type Transport, viaEntry } from '../protocol.ts'
import type { Pool, Target } from './backend-servers.ts'
import { CacheOrigin } from './cache-origin.ts'
import { Connections } from './connections.ts'
import { decide, type Kind, type Situation } from './decide.ts'
import { Dialler } from './dialler.ts'
import { Health } from './health-checks.ts'
import { Relay } from './relay.ts'
import type { SiteLogs } from './site-logs.ts'
import { RoutingTable } from './table.ts'
import { Tunnels } from './tunnels.ts'

const checkRouting = checker(Routing)

/** Holds what decisions depend on, and keeps it current. */
export class Router implements Situation {
  table: RoutingTable
  isCacheUp = false
  readonly dials: Situation['dials']
  readonly origin: CacheOrigin
  readonly via: string
  private readonly readTable: () => RoutingTable
  private readonly dialler: Dialler
  private readonly health: Health
  private readonly connections: Connections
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
    this.dials = {
      cache: formatEndpoint(this.cache),
      origin: formatEndpoint({ host: address, port: OWN_PORTS.behindCache }),
    }
    this.dialler = new Dialler(address, () => this.table.routing.settings.allowsLocalBackends)
    this.connections = new Connections(this.dialler, logs, () => this.table)
    this.tunnels = new Tunnels(this.connections)
    this.origin = new CacheOrigin(address, this, new Relay(this.connections))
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
      this.connections.follow()
    }
    this.isCacheUp = table.routing.hasCache && this.origin.isListening && (await accepts(this.cache, SECOND))
  }

  route({ headers }: IncomingMessage): Route {
    const question = {
      scheme: headers[ASKED.scheme] === 'https' ? ('https' as const) : ('http' as const),
      host: headers.host ?? '',
      localPort: String(headers[ASKED.port]),
      uri: String(headers[ASKED.uri]),
      method: String(headers[ASKED.method]),
      isUpgrade: Boolean(headers[ASKED.upgrade]),
      hasBody: Number(headers[ASKED.length]) > 0,
      headers,
    }
    return decide(question, this)
  }

  isBusy({ reference }: Site): boolean {
    return this.origin.isBusy(reference)
  }

  pick(pool: Pool): Target | undefined {
    return this.health.pick(pool)
  }

  wayTo(target: Target, kind: Kind): { transport: Transport; dial: string } {
    if (kind !== 'stream' && !target.http2 && this.dialler.isSimple(target)) {
      return { transport: target.tls ? 'tls' : 'plain', dial: target.dial }
    }
    // A tunnel does the TLS, so Caddy cannot learn from the handshake that the backend speaks HTTP/2.
    const server = kind === 'grpc' && target.tls ? { ...target, http2: true } : target
    return { transport: server.http2 ? 'h2c' : 'plain', dial: this.tunnels.dialFor(server) }
  }
}
