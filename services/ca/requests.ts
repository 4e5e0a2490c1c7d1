import { randomBytes } from 'node:crypto'
import { type Identity, parseRequests, readRequest, requestedIdentity, requestPem } from '#pki/requests'
import type { Pkcs10CertificateRequest } from '#pki/x509'
import { UserError } from '#runtime/errors'
import { readIfExists } from '#runtime/files'
import { sha256 } from '#runtime/secrets'
import type { Authority } from './authority.ts'
import type { Database } from './database.ts'

const MAX_PENDING = 50

interface StoredRequest {
  id: string
  csr: string
  certificate: string | null
}

function newId(): string {
  return (randomBytes(8).readBigUInt64BE() >> 1n).toString()
}

/** The signing requests of one realm. A request is signed by a user, or at once if its key is expected. */
export class Requests {
  constructor(
    private readonly db: Database,
    readonly authority: Authority,
    private readonly expectedFiles: readonly string[],
  ) {}

  /** Returns the request's id, which is the same each time that it is sent. */
  async submit(text: string, from: 'user' | 'anyone', now: number): Promise<string> {
    const request = await readRequest(text)
    const expected = await this.expectedIdentity(request)
    const stored = await this.store(requestPem(request), { limited: !expected && from === 'anyone', now })
    if (expected && !stored.certificate) await this.issue(stored, expected, now)
    return stored.id
  }

  async sign(id: string, template: string | undefined, now: number): Promise<void> {
    const stored = await this.find(id)
    const identity = requestedIdentity(await readRequest(template ?? stored.csr))
    if (stored.certificate || !(await this.issue(stored, identity, now))) {
      throw new UserError({ code: 'ALREADY_SIGNED', status: 409, message: `Request ${id} is signed already.` })
    }
  }

  async find(id: string): Promise<StoredRequest> {
    const stored = await this.db
      .selectFrom('requests')
      .selectAll()
      .where('realm', '=', this.authority.realm)
      .where('id', '=', id)
      .executeTakeFirst()
    if (stored) return stored
    throw new UserError({ code: 'NO_REQUEST', status: 404, message: 'No such request.', remedy: 'Send it again.' })
  }

  async certificate(id: string): Promise<string> {
    const { certificate } = await this.find(id)
    if (certificate) return certificate
    throw new UserError({ code: 'PENDING', status: 404, message: `Request ${id} waits for a user to sign it.` })
  }

  /** The names come from the expected request, so an expected key cannot ask for other ones. */
  private async expectedIdentity({ publicKey }: Pkcs10CertificateRequest): Promise<Identity | undefined> {
    for (const file of this.expectedFiles) {
      const expected = parseRequests((await readIfExists(file)) ?? '')
      const match = expected.find((candidate) => candidate.publicKey.equal(publicKey))
      if (match) return requestedIdentity(match)
    }
    return undefined
  }

  private async store(csr: string, { limited, now }: { limited: boolean; now: number }): Promise<StoredRequest> {
    const { realm } = this.authority
    const digest = sha256(csr)
    return this.db.transaction().execute(async (transaction) => {
      const ofRealm = transaction.selectFrom('requests').where('realm', '=', realm)
      const known = await ofRealm.selectAll().where('digest', '=', digest).executeTakeFirst()
      if (known) return known

      const pending = await ofRealm.select('id').where('certificate', 'is', null).limit(MAX_PENDING).execute()
      if (limited && pending.length >= MAX_PENDING) {
        throw new UserError({
          code: 'TOO_MANY_PENDING',
          status: 507,
          message: `${MAX_PENDING} requests already wait to be signed. Yours was not stored.`,
          remedy: "Ask the CA's operator to deal with them.",
        })
      }
      const row = { realm, id: newId(), digest, csr, certificate: null, created_at: now }
      await transaction.insertInto('requests').values(row).execute()
      return row
    })
  }

  /** Returns false if another caller signed it first. */
  private async issue({ id, csr }: StoredRequest, identity: Identity, now: number): Promise<boolean> {
    const certificate = await this.authority.issue(identity, (await readRequest(csr)).publicKey, now)
    const { numUpdatedRows } = await this.db
      .updateTable('requests')
      .set({ certificate })
      .where('id', '=', id)
      .where('certificate', 'is', null)
      .executeTakeFirstOrThrow()
    return numUpdatedRows > 0n
  }
}
