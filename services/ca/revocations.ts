import { issueCrl } from '#pki/x509/crl'
import { type Placeholders, prepared } from '#runtime/storage/prepared'
import type { Storage } from '#runtime/storage/storage'
import { MINUTE } from '#runtime/time'
import type { Realm, RevokedSerials } from '#types/ca'
import type { Authority, CaGeneration } from './authority.ts'
import type { CaDatabase, CaTables } from './database.ts'
import { CRL_LIFETIME_MS } from './schedule.ts'

/** A caller's `now` can be a little older than a CRL that another caller has just issued. */
const CLOCK_SLIP_MS = MINUTE

export interface Revocation {
  serial: string
  expiresAt: number
  /** The hash of a key that must never be signed automatically again. */
  barredKey?: string
}

/** This query is prepared, because it authenticates every request of a user. */
const revocationOf = prepared((db: CaDatabase, { serial, realm }: Placeholders<{ serial: string; realm: Realm }>) =>
  db.selectFrom('revocations').select('serial').where('serial', '=', serial).where('realm', '=', realm),
)

/** Records the revocations of one realm, and issues its CRLs. */
export class Revocations {
  private readonly db: CaDatabase

  constructor(
    private readonly storage: Storage<CaTables>,
    private readonly authority: Authority,
  ) {
    this.db = storage.db
  }

  /** `choose` runs in the transaction, so that no renewal slips past it. Returns the serials that were new. */
  add(choose: (db: CaDatabase) => Promise<Revocation[]>, now: number): Promise<string[]> {
    const { realm } = this.authority
    return this.db.transaction().execute(async (db) => {
      const serials: string[] = []
      for (const { serial, expiresAt, barredKey = null } of await choose(db)) {
        if (await this.has(serial, db)) continue
        const number = (await this.lastNumber(db)) + 1
        await db
          .insertInto('revocations')
          .values({
            number,
            realm,
            serial,
            barred_key: barredKey,
            revoked_at: now,
            listed_until: expiresAt + CRL_LIFETIME_MS,
          })
          .execute()
        serials.push(serial)
      }
      if (serials.length > 0) await this.storage.announce(db, ['revoked'])
      return serials
    })
  }

  async has(serial: string, db = this.db): Promise<boolean> {
    return (await revocationOf(db, { serial, realm: this.authority.realm })).length > 0
  }

  async isKeyBarred(keyHash: string, db = this.db): Promise<boolean> {
    const query = db.selectFrom('revocations').select('serial').where('barred_key', '=', keyHash)
    return (await query.executeTakeFirst()) !== undefined
  }

  watch(after: number | undefined, waitMs: number, disconnected: AbortSignal): Promise<RevokedSerials> {
    const read = async (): Promise<RevokedSerials> => {
      const cursor = await this.lastNumber(this.db)
      return { cursor, serials: (await this.listed(Date.now())).map(({ serial }) => serial) }
    }
    return this.storage.topics.poll('revoked', {
      read,
      hasNews: ({ cursor }) => cursor !== after,
      waitMs,
      disconnected: disconnected,
    })
  }

  /**
   * Returns a generation's CRL. It is issued anew after a revocation, at half its lifetime, and if the clock went back,
   * so that a downloaded CRL always stays valid for days.
   */
  async crl(generation: CaGeneration, now: number): Promise<string> {
    const { db } = this
    for (;;) {
      const stored = await db.selectFrom('crls').selectAll().where('key_id', '=', generation.id).executeTakeFirst()
      const last = await this.lastNumber(db)
      const age = Math.abs(now - (stored?.issued_at ?? 0))
      const limit = stored && stored.issued_at > now ? CLOCK_SLIP_MS : CRL_LIFETIME_MS / 2
      if (stored?.last_revocation === last && age < limit) return stored.pem

      const number = (stored?.number ?? 0) + 1
      const content = { number, revoked: await this.listed(now) }
      const pem = await issueCrl(generation, content, { now, lifetimeMs: CRL_LIFETIME_MS })
      const fields = { pem, number, issued_at: now, last_revocation: last }
      // Only one of several racing callers stores its CRL, so that no two CRLs have the same number.
      await db
        .insertInto('crls')
        .values({ key_id: generation.id, ...fields })
        .onConflict((conflict) => conflict.column('key_id').doUpdateSet(fields).where('crls.number', '<', number))
        .execute()
    }
  }

  private async lastNumber(db: CaDatabase): Promise<number> {
    const last = await db
      .selectFrom('revocations')
      .select('number')
      .orderBy('number', 'desc')
      .limit(1)
      .executeTakeFirst()
    return last?.number ?? 0
  }

  private listed(now: number): Promise<{ serial: string; revokedAt: number }[]> {
    return this.db
      .selectFrom('revocations')
      .select(['serial', 'revoked_at as revokedAt'])
      .where('realm', '=', this.authority.realm)
      .where('listed_until', '>', now)
      .orderBy('number')
      .execute()
  }
}
