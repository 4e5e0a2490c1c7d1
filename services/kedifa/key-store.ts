import { readBundle } from '#pki/bundle'
import { Topics } from '#runtime/alarm'
import { UserError } from '#runtime/errors'
import { matchesHash, randomToken, sha256 } from '#runtime/secrets'
import type { KeyChanges } from '#types/kedifa'
import type { Database } from './database.ts'
import type { Seal } from './seal.ts'

const KEPT_BUNDLES = 5
const CHANGES_PER_PAGE = 500

export class KeyStore {
  readonly topics = new Topics()

  constructor(
    private readonly db: Database,
    private readonly seal: Seal,
    /** Whether the operator has reserved an id in advance. */
    private readonly isListed: (id: string) => boolean,
  ) {}

  async reserve(id = randomToken()): Promise<string> {
    await this.db
      .insertInto('reservations')
      .values({ id })
      .onConflict((conflict) => conflict.doNothing())
      .execute()
    return id
  }

  /** One statement decides, so that of racing callers only one gets a token. */
  async generateToken(id: string): Promise<string> {
    if (this.isListed(id)) await this.reserve(id)
    const token = randomToken()
    const { numUpdatedRows } = await this.db
      .updateTable('reservations')
      .set({ token_hash: sha256(token) })
      .where('id', '=', id)
      .where('token_hash', 'is', null)
      .executeTakeFirstOrThrow()
    if (numUpdatedRows > 0n) return token
    if (await this.reservation(id)) throw new UserError({ code: 'TOKEN_TAKEN', status: 403, message: 'Already exists' })
    throw new UserError({ code: 'NOT_RESERVED', status: 404, message: 'Reservation required' })
  }

  /** Returns the number of this upload. */
  async upload(id: string, token: string, upload: Buffer, now: number): Promise<number> {
    const hash = (await this.reservation(id))?.token_hash
    if (!hash || !matchesHash(token, hash)) {
      throw new UserError({
        code: 'WRONG_TOKEN',
        status: 401,
        message: 'Wrong token or id. Nothing was stored.',
        remedy: "Append the token that this site's key-generate-auth-url gave to its key-upload-url.",
      })
    }
    const { pem, expiresAt } = readBundle(upload, now)
    const number = await this.store(id, this.seal.close(id, pem), expiresAt)
    this.topics.announce('upload')
    return number
  }

  async download(id: string, now: number): Promise<string> {
    const newest = await this.db
      .selectFrom('bundles')
      .select('sealed')
      .where('id', '=', id)
      .where('expires_at', '>', now)
      .orderBy('number', 'desc')
      .executeTakeFirst()
    if (newest) return this.seal.reveal(id, newest.sealed)
    throw new UserError({ code: 'NO_BUNDLE', status: 404, message: 'No valid certificate is stored under this id.' })
  }

  changes(after: number, waitMs: number): Promise<KeyChanges> {
    const read = async (): Promise<KeyChanges> => {
      const rows = await this.db
        .selectFrom('bundles')
        .select(['id', 'sequence', 'sealed'])
        .where('sequence', '>', after)
        .orderBy('sequence')
        .limit(CHANGES_PER_PAGE)
        .execute()
      const keys = rows.map(({ id, sealed }) => ({ id, bundle: this.seal.reveal(id, sealed) }))
      return { cursor: rows.at(-1)?.sequence ?? after, keys }
    }
    return this.topics.poll('upload', { read, hasNews: ({ keys }) => keys.length > 0, waitMs })
  }

  private reservation(id: string): Promise<{ token_hash: string | null } | undefined> {
    return this.db.selectFrom('reservations').select('token_hash').where('id', '=', id).executeTakeFirst()
  }

  private store(id: string, sealed: string, expiresAt: number): Promise<number> {
    return this.db.transaction().execute(async (transaction) => {
      const bundles = transaction.selectFrom('bundles').limit(1)
      const last = await bundles.select('sequence').orderBy('sequence', 'desc').executeTakeFirst()
      const own = await bundles.select('number').where('id', '=', id).orderBy('number', 'desc').executeTakeFirst()
      const number = (own?.number ?? 0) + 1
      const sequence = (last?.sequence ?? 0) + 1
      await transaction.insertInto('bundles').values({ id, number, sequence, sealed, expires_at: expiresAt }).execute()
      await transaction
        .deleteFrom('bundles')
        .where('id', '=', id)
        .where('number', '<=', number - KEPT_BUNDLES)
        .execute()
      return number
    })
  }
}
