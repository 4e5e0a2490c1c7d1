import { randomBytes } from 'node:crypto'
import { readRequest, readVerifiedRequest, type SigningRequest } from '#pki/requests'
import { CLOCK_MARGIN_MS } from '#pki/standing'
import { sha256 } from '#runtime/secrets'
import type { PendingRequest } from '#types/ca'
import type { Certificates, Setting, Terms } from './certificates.ts'
import type { Database, RequestRow } from './database.ts'
import type { ExpectedKeys } from './expected.ts'
import * as refusals from './refusals.ts'

const MAX_PENDING = 50

function newId(): string {
  return (randomBytes(8).readBigUInt64BE() >> 1n).toString()
}

/** The signing requests of one realm. A request is signed by a user, or at once if its key is expected. */
export class Requests {
  constructor(
    private readonly setting: Setting,
    private readonly certificates: Certificates,
    private readonly expected: ExpectedKeys,
  ) {}

  /** Returns the request's id, which is the same each time that it is sent. */
  async submit(body: Buffer, now: number): Promise<string> {
    const { revocations } = this.setting
    const request = await readRequest(body)
    const named = await this.expected.find(request.keyHash)
    const expected = named && !(await revocations.bars(request.keyHash)) ? named : undefined
    const stored = await this.store(request.pem, { limited: !expected, now })
    // The names come from the expected request, so an expected key cannot ask for other ones.
    if (expected && !stored.serial)
      await this.issue(stored, request, { identity: expected.identity, automatic: true }, now)
    return stored.id
  }

  /** A template gives its names and uses in place of the request's. */
  async sign(id: string, template: Buffer, now: number): Promise<void> {
    const stored = await this.find(id)
    const request = await readVerifiedRequest(stored.csr)
    const { identity } = template.length > 0 ? await readRequest(template) : request
    if (stored.serial || !(await this.issue(stored, request, { identity }, now))) {
      throw refusals.alreadyDone(`Request ${id} is signed already.`)
    }
    this.setting.log.info(`Signed request ${id} in ${stored.realm}`)
  }

  async reject(id: string): Promise<void> {
    const { db, authority } = this.setting
    const deletion = db.deleteFrom('requests').where('realm', '=', authority.realm).where('id', '=', id)
    const { numDeletedRows } = await deletion.where('serial', 'is', null).executeTakeFirstOrThrow()
    if (numDeletedRows === 0n) throw refusals.noRequest()
  }

  pending(db = this.setting.db): Promise<PendingRequest[]> {
    return db
      .selectFrom('requests')
      .select(['id', 'csr'])
      .where('serial', 'is', null)
      .where('realm', '=', this.setting.authority.realm)
      .orderBy('created_at')
      .execute()
  }

  async find(id: string): Promise<RequestRow> {
    const stored = await this.setting.db.selectFrom('requests').selectAll().where('id', '=', id).executeTakeFirst()
    if (stored?.realm !== this.setting.authority.realm) throw refusals.noRequest()
    return stored
  }

  async certificate(id: string): Promise<string> {
    const { serial, csr } = await this.find(id)
    const certificate = serial && (await this.certificates.find(serial))
    if (certificate) return certificate.pem
    const { keyHash } = await readVerifiedRequest(csr)
    throw refusals.stillPending(id, await this.setting.revocations.bars(keyHash))
  }

  private async hasEnded(db: Database, serial: string, now: number): Promise<boolean> {
    const certificate = await this.certificates.find(serial, db)
    // One from the future was made while the clock was wrong.
    if (!certificate || certificate.expires_at <= now || certificate.created_at - CLOCK_MARGIN_MS > now) return true
    return this.setting.revocations.has(serial, db)
  }

  /** A request whose certificate has ended waits again, since that is how a stock client enrols anew. */
  private store(csr: string, { limited, now }: { limited: boolean; now: number }): Promise<RequestRow> {
    const { realm } = this.setting.authority
    const digest = sha256(csr)
    return this.setting.commits.write(async (db) => {
      const known = await db
        .selectFrom('requests')
        .selectAll()
        .where('realm', '=', realm)
        .where('digest', '=', digest)
        .executeTakeFirst()
      if (known && !(known.serial && (await this.hasEnded(db, known.serial, now)))) return known
      if (limited && (await this.pending(db)).length >= MAX_PENDING) throw refusals.tooManyPending(MAX_PENDING)

      const row = { realm, id: known?.id ?? newId(), digest, csr, serial: null, created_at: now }
      if (known) await db.deleteFrom('requests').where('id', '=', known.id).execute()
      await db.insertInto('requests').values(row).execute()
      return row
    })
  }

  /** Returns false if another caller signed or rejected it first. */
  private async issue({ id }: RequestRow, request: SigningRequest, terms: Terms, now: number): Promise<boolean> {
    const overtaken = new Error('overtaken')
    try {
      await this.certificates.issue(request, terms, now, async (db, serial) => {
        const isBarred = terms.automatic && (await this.setting.revocations.bars(request.keyHash, db))
        if (isBarred) throw overtaken
        const { numUpdatedRows } = await db
          .updateTable('requests')
          .set({ serial })
          .where('id', '=', id)
          .where('serial', 'is', null)
          .executeTakeFirstOrThrow()
        if (numUpdatedRows === 0n) throw overtaken
      })
      return true
    } catch (error) {
      if (error === overtaken) return false
      throw error
    }
  }
}
