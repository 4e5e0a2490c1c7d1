// MariaDB numbers the transactions of each replication domain. A position holds the last GTID of each domain, and its
// offset is the sum of their numbers. Nearly every server has only one domain.

export interface Gtid {
  domain: number
  server: number
  sequence: number
}

export class GtidPosition {
  private readonly last = new Map<number, Gtid>()

  /** Reads a list such as `0-7-100,1-9-3`. */
  static parse(text: string): GtidPosition {
    const position = new GtidPosition()
    for (const item of text.split(',').filter(Boolean)) {
      const [domain, server, sequence] = (/^(\d+)-(\d+)-(\d+)$/.exec(item.trim())?.slice(1) ?? []).map(Number)
      if (domain === undefined || server === undefined || sequence === undefined)
        throw new Error(`${JSON.stringify(item)} is no GTID`)
      position.advance({ domain, server, sequence })
    }
    return position
  }

  get offset(): number {
    return this.gtids.reduce((sum, { sequence }) => sum + sequence, 0)
  }

  get gtids(): Gtid[] {
    return [...this.last.values()]
  }

  hasDomainOf({ domain }: Gtid): boolean {
    return this.last.has(domain)
  }

  /** Takes in a GTID, unless the position is already past it. */
  advance(gtid: Gtid): void {
    if (gtid.sequence > (this.last.get(gtid.domain)?.sequence ?? -1)) this.last.set(gtid.domain, gtid)
  }

  toString(): string {
    return this.gtids.map(({ domain, server, sequence }) => `${domain}-${server}-${sequence}`).join(',')
  }
}
