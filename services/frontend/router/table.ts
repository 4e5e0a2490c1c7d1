import type { Routing, Site } from '#types/frontend'
import { matchingNames, normaliseHost } from '../host-names.ts'

/** Finds a site in the same time however many there are. */
export class RoutingTable {
  private readonly byName = new Map<string, Site>()
  /** The keys are in lower case, as in the URLs of logs. */
  private readonly byReference = new Map<string, Site>()

  constructor(readonly routing: Routing) {
    for (const site of routing.sites) {
      this.byReference.set(site.reference.toLowerCase(), site)
      for (const name of site.names) this.byName.set(name, site)
    }
  }

  siteByHost(hostName: string): Site | undefined {
    const exact = this.byName.get(hostName)
    if (exact) return exact
    const host = normaliseHost(hostName)
    const name = host && matchingNames(host).find((candidate) => this.byName.has(candidate))
    return name ? this.byName.get(name) : undefined
  }

  siteByReference(reference: string): Site | undefined {
    return this.byReference.get(reference.toLowerCase())
  }
}
