import { X509Certificate } from 'node:crypto'
import type { CaClient } from '#client/ca'
import { createRequest, readRequest } from '#pki/requests'
import { UserError } from '#runtime/errors'
import { randomToken, sha256 } from '#runtime/secrets'
import { HOUR } from '#runtime/time'
import type { IssuedToken } from '#types/computer'
import type { Caller } from './callers.ts'
import { findComputer } from './computers.ts'
import { ownInstance } from './instances.ts'
import type { Store } from './store.ts'
import type { Tables } from './tables.ts'
import { partitionOf } from './views.ts'

const TOKEN_LIFETIME_MS = HOUR

interface Holder {
  kind: Tables['certificates']['kind']
  id: string
  hosts?: string[]
}

/** Who is who. The CA signs; a certificate counts here only while its fingerprint is on record. */
export class Credentials {
  constructor(
    private readonly store: Store,
    private readonly ca: CaClient,
    /** Signs the templates that tell the CA which names to put in a certificate. */
    private readonly signerKey: string,
  ) {}

  async identify(fingerprint: string): Promise<Caller | undefined> {
    const found = await this.store.read((db) =>
      db
        .selectFrom('certificates')
        .leftJoin('users', 'users.id', 'certificates.holder')
        .select(['kind', 'holder', 'role'])
        .where('fingerprint', '=', fingerprint)
        .executeTakeFirst(),
    )
    return found && { role: found.role ?? found.kind, id: found.holder }
  }

  /** For the master's own start: whoever can read its folder is its administrator. */
  async certifyAdministrator(csr: string): Promise<string> {
    const id = await this.store.write(async (change) => {
      const known = await change.db.selectFrom('users').select('id').where('name', '=', 'admin').executeTakeFirst()
      if (known) return known.id
      const user = { id: `USER-${await change.count('user')}`, name: 'admin', role: 'admin' as const }
      await change.db.insertInto('users').values(user).execute()
      return user.id
    })
    return this.issue({ kind: 'user', id }, csr)
  }

  async certifyInstance(caller: Caller, guid: string, csr: string): Promise<string> {
    const partition = await this.store.read(async (db) => partitionOf(db, await ownInstance(db, caller, guid)))
    return this.issue({ kind: 'instance', id: guid, hosts: partition && [partition.address] }, csr)
  }

  renew({ role, id }: Caller, csr: string): Promise<string> {
    return this.issue({ kind: role === 'admin' ? 'user' : role, id }, csr)
  }

  createToken(computer: string): Promise<IssuedToken> {
    return this.store.write(async ({ db, now }) => {
      await findComputer(db, computer)
      const token = randomToken()
      const expiresAt = now + TOKEN_LIFETIME_MS
      await db.deleteFrom('enrolment_tokens').where('expires_at', '<=', now).execute()
      await db
        .insertInto('enrolment_tokens')
        .values({ hash: sha256(token), holder: computer, expires_at: expiresAt })
        .execute()
      return { token, expiresAt: new Date(expiresAt).toISOString() }
    })
  }

  async enrol(token: string, csr: string): Promise<string> {
    const taken = await this.store.write(({ db, now }) =>
      db
        .deleteFrom('enrolment_tokens')
        .where('hash', '=', sha256(token))
        .where('expires_at', '>', now)
        .returningAll()
        .executeTakeFirst(),
    )
    if (!taken) {
      throw new UserError({
        code: 'BAD_TOKEN',
        status: 403,
        message: 'This enrolment token is unknown, used or expired.',
        remedy: 'Ask an administrator for a new one.',
      })
    }
    try {
      return await this.issue({ kind: 'computer', id: taken.holder }, csr)
    } catch (error) {
      // A token is used up only by a certificate.
      await this.store.write(({ db }) => db.insertInto('enrolment_tokens').values(taken).execute())
      throw error
    }
  }

  private async issue({ kind, id, hosts }: Holder, csr: string): Promise<string> {
    await readRequest(csr)
    const pem = await this.ca.sign(csr, await createRequest(this.signerKey, { name: id, hosts }))
    const { fingerprint256: fingerprint, validTo } = new X509Certificate(pem)
    await this.store.write(async ({ db, now }) => {
      await db.deleteFrom('certificates').where('holder', '=', id).where('expires_at', '<', now).execute()
      await db
        .insertInto('certificates')
        .values({ fingerprint, kind, holder: id, expires_at: Date.parse(validTo) })
        .execute()
    })
    return pem
  }
}
