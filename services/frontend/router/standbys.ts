import { isIP } from 'node:net'
import { MemberClient, parseMember } from '#client/apis/member'
import { type Loop, startLoop } from '#runtime/async/loop'
import { withoutBrackets } from '#runtime/formats/hosts'
import type { Logger } from '#runtime/log'
import { SECOND } from '#runtime/time'
import type { Routing, Site } from '#types/frontend'
import type { Dialler } from './dialler.ts'

const PROBE_INTERVAL_MS = SECOND

interface Probe {
  client: MemberClient
  loop: Loop
}

function hostOf(url: string): string {
  return URL.parse(url)?.hostname ?? ''
}

/** Says whether a site's backend has moved to one of the standbys that the site had before. */
export function hasFailedOver(before: Site, after: Site | undefined): boolean {
  if (!before.http || !before.standbys || !after?.http) return false
  const host = hostOf(after.http.url)
  return host !== hostOf(before.http.url) && before.standbys.some((standby) => hostOf(standby) === host)
}

/** Asks the standbys of the sites' backends whether they were promoted, so that a site follows without its root. */
export class StandbyWatcher {
  private readonly probes = new Map<string, Probe>()
  /** The standbys that have answered as active, in the order of their promotions. */
  private readonly promoted = new Set<string>()

  constructor(
    private readonly dialler: Dialler,
    private readonly log: Logger,
    private readonly onPromotion: () => void,
  ) {}

  /** Probes the standbys that the routing names, and forgets all others. */
  watch({ sites, clusterCaFile }: Routing): void {
    const listed = new Set(sites.flatMap(({ standbys }) => standbys ?? []))
    const allowed = new Set([...listed].filter((standby) => this.mayProbe(standby)))
    for (const standby of this.probes.keys()) if (!allowed.has(standby)) void this.forget(standby)
    if (!clusterCaFile) return
    for (const standby of allowed) {
      if (!this.probes.has(standby)) this.probes.set(standby, this.startProbe(standby, clusterCaFile))
    }
  }

  /** Returns the routing with each backend at the address of the standby that was promoted last. */
  follow(routing: Routing): Routing {
    if (this.promoted.size === 0) return routing
    const newestFirst = [...this.promoted].reverse()
    const sites = routing.sites.map((site) => {
      const { http, standbys } = site
      const active = standbys && newestFirst.find((standby) => standbys.includes(standby))
      if (!http || !active) return site
      const url = new URL(http.url)
      url.hostname = hostOf(active)
      return { ...site, http: { ...http, url: url.href } }
    })
    return { ...routing, sites }
  }

  async stop(): Promise<void> {
    await Promise.all([...this.probes.keys()].map((standby) => this.forget(standby)))
  }

  private mayProbe(standby: string): boolean {
    const url = URL.parse(standby)
    if (url?.protocol !== 'https:' || !url.username) return false
    const address = withoutBrackets(url.hostname)
    return isIP(address) !== 0 && this.dialler.isAllowed(address, Number(url.port))
  }

  private startProbe(standby: string, caFile: string): Probe {
    const member = parseMember(standby)
    const client = new MemberClient(member, { ca: { file: caFile } })
    const options = { task: `ask ${member.guid} whether it is active`, log: this.log }
    const loop = startLoop(options, async (stopping) => {
      const isActive = await client.isActive(stopping)
      if (isActive && !stopping.aborted && !this.promoted.has(standby)) {
        this.log.info(`${member.guid} was promoted, and its sites now go to ${hostOf(standby)}`)
        this.promoted.add(standby)
        this.onPromotion()
      }
      return PROBE_INTERVAL_MS
    })
    return { client, loop }
  }

  private async forget(standby: string): Promise<void> {
    const probe = this.probes.get(standby)
    this.probes.delete(standby)
    this.promoted.delete(standby)
    await Promise.all([probe?.loop.stop(), probe?.client.close()])
  }
}
