import { randomBytes, X509Certificate } from 'node:crypto'
import type { Socket } from 'node:net'
import type { Realm } from '#client/ca'
import { createCaCertificate, type Issuer, issueCertificate, issueCrl, loadIssuer } from '#pki/certificates'
import { generateKey } from '#pki/keys'
import type { Identity } from '#pki/requests'
import { type PublicKey, SubjectKeyIdentifierExtension } from '#pki/x509'
import { DAY } from '#runtime/time'
import { verifiedPeer } from '#runtime/tls'
import type { Database, IssuerRow } from './database.ts'

const CA_LIFETIME_MS = 3650 * DAY
const CERTIFICATE_LIFETIME_MS = 93 * DAY
const CRL_LIFETIME_MS = 31 * DAY

async function createIssuer(realm: Realm, now: number): Promise<IssuerRow> {
  const key = await generateKey('rsa')
  // The suffix keeps the CAs of several clusters apart in one trust store.
  const name = `slapstack ${realm === 'cas' ? 'services' : 'users'} ${randomBytes(4).toString('hex')}`
  const certificate = await createCaCertificate(key, name, { now, lifetimeMs: CA_LIFETIME_MS })
  const issuer = await loadIssuer(key, certificate)
  const { keyId } = await SubjectKeyIdentifierExtension.create(issuer.certificate.publicKey)
  return {
    realm,
    key,
    certificate,
    key_id: BigInt(`0x${keyId}`).toString(),
    created_at: now,
    crl: await issueCrl(issuer, 1, { now, lifetimeMs: CRL_LIFETIME_MS }),
    crl_number: 1,
    crl_issued_at: now,
  }
}

/** The key of one realm, and what it signs. */
export class Authority {
  private constructor(
    private readonly db: Database,
    private readonly issuer: Issuer,
    readonly realm: Realm,
    readonly keyId: string,
    readonly certificate: string,
  ) {}

  static async open(db: Database, realm: Realm, now: number): Promise<Authority> {
    let row = await db.selectFrom('issuers').selectAll().where('realm', '=', realm).executeTakeFirst()
    if (!row) {
      row = await createIssuer(realm, now)
      await db.insertInto('issuers').values(row).execute()
    }
    return new Authority(db, await loadIssuer(row.key, row.certificate), realm, row.key_id, row.certificate)
  }

  /** Whether the client of a connection shows a valid certificate of this realm. */
  certified(socket: Socket): boolean {
    return verifiedPeer(socket)?.certificate.verify(new X509Certificate(this.certificate).publicKey) ?? false
  }

  issue(holder: Identity, publicKey: PublicKey, now: number): Promise<string> {
    return issueCertificate(this.issuer, { ...holder, publicKey }, { now, lifetimeMs: CERTIFICATE_LIFETIME_MS })
  }

  /** Reissued at half its life, or if the clock went back, so that a download is always valid for days. */
  async crl(now: number): Promise<string> {
    const stored = await this.db
      .selectFrom('issuers')
      .select(['crl', 'crl_number', 'crl_issued_at'])
      .where('key_id', '=', this.keyId)
      .executeTakeFirstOrThrow()
    const age = now - stored.crl_issued_at
    if (age >= 0 && age < CRL_LIFETIME_MS / 2) return stored.crl

    const number = stored.crl_number + 1
    const crl = await issueCrl(this.issuer, number, { now, lifetimeMs: CRL_LIFETIME_MS })
    await this.db
      .updateTable('issuers')
      .set({ crl, crl_number: number, crl_issued_at: now })
      .where('key_id', '=', this.keyId)
      .execute()
    return crl
  }
}
