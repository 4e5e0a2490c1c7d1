import { randomBytes } from 'node:crypto'
import { readRequest, readVerifiedRequest, type SigningRequest } from '#pki/requests'
import { CLOCK_MARGIN_MS } from '#pki/validity'
import { sha256 } from '#runtime/secrets'
import type { PendingRequest } from '#types/ca'
import type { IssueOptions, RealmCertificates } from './certificates.ts'
import type { RealmContext } from './context.ts'
import type { CaDatabase, SigningRequestRow } from './database.ts'
import type { ExpectedKeys } from './expected.ts'
import * as refusals from './refusals.ts'

const MAX_PENDING = 50

function newId(): string {
  return (randomBytes(8).readBigUInt64BE() >> 1n).toString()
}

/** The signing requests of one realm. A request is signed by a user, or at once if its key is expected. */
export class SigningRequests {
  constructor(
    private readonly context: RealmContext,
    private readonly certificates: RealmCertificates,
    private readonly expected: ExpectedKeys,
  ) {}

  /** Returns the request's id, which is the same each time that the request is sent. */
  async submit(body: Buffer, now: number): Promise<string> {
    const { revocations } = this.context
    const request = await readRequest(body)
    const listed = await this.expected.find(request.keyHash)
    const expected = listed && !(await revocations.isKeyBarred(request.keyHash)) ? listed : undefined
    const stored = await this.store(request.pem, { isLimited: !expected, now })
    // The names come from the expected request, so an expected key cannot ask for other ones.
    if (expected && !stored.serial)
      await this.issue(stored, request, { identity: expected.identity, automatic: true }, now)
    return stored.id
  }

  /** If `template` holds another request, that request's names and usages are certified instead. */
  async sign(id: string, template: Buffer, now: number): Promise<void> {
    const stored = await this.find(id)
    const request = await readVerifiedRequest(stored.csr)
    const { identity } = template.length > 0 ? await readRequest(template) : request
    if (stored.serial || !(await this.issue(stored, request, { identity }, now))) {
      throw refusals.alreadyDone(`Request ${id} is signed already.`)
    }
    this.context.log.info(`Signed request ${id} in ${stored.realm}`)
  }

  async reject(id: string): Promise<void> {
    const { db, authority } = this.context
    const deletion = db.deleteFrom('requests').where('realm', '=', authority.realm).where('id', '=', id)
    const { numDeletedRows } = await deletion.where('serial', 'is', null).executeTakeFirstOrThrow()
    if (numDeletedRows === 0n) throw refusals.noRequest()
  }

  pending(db = this.context.db): Promise<PendingRequest[]> {
    return db
      .selectFrom('requests')
      .select(['id', 'csr'])
      .where('serial', 'is', null)
      .where('realm', '=', this.context.authority.realm)
      .orderBy('created_at')
      .execute()
  }

  async find(id: string): Promise<SigningRequestRow> {
    const stored = await this.context.db.selectFrom('requests').selectAll().where('id', '=', id).executeTakeFirst()
    if (stored?.realm !== this.context.authority.realm) throw refusals.noRequest()
    return stored
  }

  async certificate(id: string): Promise<string> {
    const { serial, csr } = await this.find(id)
    const certificate = serial && (await this.certificates.find(serial))
    if (certificate) return certificate.pem
    const { keyHash } = await readVerifiedRequest(csr)
    throw refusals.stillPending(id, await this.context.revocations.isKeyBarred(keyHash))
  }

  private async hasEnded(db: CaDatabase, serial: string, now: number): Promise<boolean> {
    const certificate = await this.certificates.find(serial, db)
    // A certificate from the future was issued while the clock was wrong.
    if (!certificate || certificate.expires_at <= now || certificate.created_at - CLOCK_MARGIN_MS > now) return true
    return this.context.revocations.has(serial, db)
  }

  /** A request whose certificate has ended waits again, since that is how a stock client enrols anew. */
  private store(csr: string, { isLimited, now }: { isLimited: boolean; now: number }): Promise<SigningRequestRow> {
    const { realm } = this.context.authority
    const digest = sha256(csr)
    return this.context.commits.write(async (db) => {
      const known = await db
        .selectFrom('requests')
        .selectAll()
        .where('realm', '=', realm)
        .where('digest', '=', digest)
        .executeTakeFirst()
      if (known && !(known.serial && (await this.hasEnded(db, known.serial, now)))) return known
      if (isLimited && (await this.pending(db)).length >= MAX_PENDING) throw refusals.tooManyPending(MAX_PENDING)

      const row = { realm, id: known?.id ?? newId(), digest, csr, serial: null, created_at: now }
      if (known) await db.deleteFrom('requests').where('id', '=', known.id).execute()
      await db.insertInto('requests').values(row).execute()
      return row
    })
  }

  /** Returns false if another caller signed or rejected the request first. */
  private async issue(
    { id }: SigningRequestRow,
    request: SigningRequest,
    options: IssueOptions,
    now: number,
  ): Promise<boolean> {
    const lostRace = new Error('Another caller was first.')
    try {
      await this.certificates.issue(request, options, now, async (db, serial) => {
        const isBarred = options.automatic && (await this.context.revocations.isKeyBarred(request.keyHash, db))
        if (isBarred) throw lostRace
        const { numUpdatedRows } = await db
          .updateTable('requests')
          .set({ serial })
          .where('id', '=', id)
          .where('serial', 'is', null)
          .executeTakeFirstOrThrow()
        if (numUpdatedRows === 0n) throw lostRace
      })
      return true
    } catch (error) {
      if (error === lostRace) return false
      throw error
    }
  }
}
