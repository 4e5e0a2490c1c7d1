import type { X509Certificate } from 'node:crypto'
import type { SelectQueryBuilder } from 'kysely'
import { serialOf } from '#pki/certificates'
import type { OpenedEnvelope } from '#pki/envelope'
import type { CertificateIdentity } from '#pki/identity'
import { certificateKey } from '#pki/keys'
import { readRequest, type SigningRequest } from '#pki/requests'
import { readCertificates } from '#pki/trust'
import { endOf } from '#pki/validity'
import { identityOfCertificate, issueCertificate } from '#pki/x509/certificates'
import { DAY } from '#runtime/time'
import type { RealmContext } from './context.ts'
import type { CaDatabase, CaTables, CertificateRow } from './database.ts'
import * as refusals from './refusals.ts'
import type { Revocation } from './revocations.ts'
import { CERTIFICATE_LIFETIME_MS } from './schedule.ts'

const MAX_RENEWALS_A_DAY = 100

type UnexpiredQuery = SelectQueryBuilder<CaTables, 'certificates', Revocation & { lineage: string }>

export interface IssueOptions {
  identity: CertificateIdentity
  /** Whether the key was expected, so that no person approved the certificate. */
  automatic?: boolean
  /** Whether a user ordered the certificate for someone else, who then cannot renew it here. */
  ordered?: boolean
  /** The hash of the first key in this line of renewals. */
  lineage?: string
}

async function limitRenewals(db: CaDatabase, lineage: string, now: number): Promise<void> {
  const renewals = db.selectFrom('certificates').select('serial').where('lineage', '=', lineage)
  const recent = await renewals.where('created_at', '>', now - DAY).execute()
  if (recent.length > MAX_RENEWALS_A_DAY) throw refusals.tooManyRenewals(MAX_RENEWALS_A_DAY)
}

/** Issues, renews and revokes the certificates of one realm. */
export class RealmCertificates {
  constructor(private readonly context: RealmContext) {}

  /** `condition` runs in the transaction that stores the certificate, and rolls that back if it throws. */
  async issue(
    request: SigningRequest,
    options: IssueOptions,
    now: number,
    condition?: (db: CaDatabase, serial: string) => Promise<void>,
  ): Promise<string> {
    const { authority, url } = this.context
    const { realm } = authority
    const { identity, automatic, ordered, lineage = request.keyHash } = options
    const signer = await authority.signer(now)
    const template = { identity, automatic, keyInfo: request.keyInfo, crlUrl: `${url}/${realm}/crl/${signer.id}` }
    const { pem, serial, expiresAt } = await issueCertificate(signer, template, {
      now,
      lifetimeMs: CERTIFICATE_LIFETIME_MS,
    })
    const row: CertificateRow = {
      realm,
      serial,
      pem,
      key_hash: request.keyHash,
      lineage,
      automatic: automatic ? 1 : 0,
      ordered: ordered ? 1 : 0,
      created_at: now,
      expires_at: expiresAt,
    }
    await this.context.commits.write(async (db) => {
      await db.insertInto('certificates').values(row).execute()
      await condition?.(db, serial)
    })
    this.context.onChange()
    return pem
  }

  /** Issues a certificate that a user has ordered. The master's clients renew this way. */
  certify(request: SigningRequest, identity: CertificateIdentity, now: number): Promise<string> {
    return this.issue(request, { identity, ordered: true }, now, (db) => limitRenewals(db, request.keyHash, now))
  }

  /** A renewal needs no approval. The names and usages stay, and only the key may change. */
  async renew(envelope: OpenedEnvelope, now: number): Promise<string> {
    const { revocations } = this.context
    const old = this.ownCertificate(envelope.text('crt_pem'))
    if (!envelope.isSignedBy(old.publicKey)) throw refusals.wrongSignature()
    if (endOf(old) <= now) throw refusals.expiredCertificate(endOf(old))
    const request = await readRequest(envelope.text('renew_csr_pem'))
    const record = await this.find(serialOf(old))
    // Otherwise a key that the master has revoked could keep its name for ever.
    if (record?.ordered) throw refusals.orderedCertificate()
    const lineage = record?.lineage ?? certificateKey(old)
    const options = { identity: identityOfCertificate(old), automatic: record?.automatic === 1, lineage }

    return this.issue(request, options, now, async (db) => {
      const isRevoked = await revocations.has(serialOf(old), db)
      const isNewKey = request.keyHash !== certificateKey(old)
      if (isRevoked || (isNewKey && (await revocations.isKeyBarred(request.keyHash, db))))
        throw refusals.revokedCertificate()
      await limitRenewals(db, lineage, now)
    })
  }

  /** The caller has made sure that an unsigned envelope comes from a user. */
  async revoke(envelope: OpenedEnvelope, now: number): Promise<void> {
    const { revocations, authority, log } = this.context
    const revoked = await this.revocationIn(envelope, now)
    const serials = await revocations.add(
      async (db) => [revoked, ...(await this.revocationsOfKey(db, revoked, now))],
      now,
    )
    if (serials.length === 0) throw refusals.alreadyDone('This certificate is revoked already.')
    log.info(`Revoked in ${authority.realm}: ${serials.join(', ')}`)
    this.context.onChange()
  }

  /** Revokes what was signed for a key that is no longer expected. Such a key may come back. */
  async revokeAutomaticExcept(expected: readonly string[], now: number): Promise<void> {
    const { revocations, authority, log } = this.context
    const serials = await revocations.add(async (db) => {
      const rows = await this.unexpired(db, now).where('automatic', '=', 1).execute()
      return rows.filter(({ lineage }) => !expected.includes(lineage))
    }, now)
    if (serials.length === 0) return
    log.info(`Revoked in ${authority.realm}, as no longer expected: ${serials.join(', ')}`)
    this.context.onChange()
  }

  find(serial: string, db = this.context.db): Promise<CertificateRow | undefined> {
    return db
      .selectFrom('certificates')
      .selectAll()
      .where('serial', '=', serial)
      .where('realm', '=', this.context.authority.realm)
      .executeTakeFirst()
  }

  private async revocationIn(envelope: OpenedEnvelope, now: number): Promise<Revocation> {
    if (!envelope.isSigned && !envelope.has('revoke_crt_pem')) {
      const serial = envelope.serial('revoke_serial')
      const record = await this.find(serial)
      // A certificate that is not on record may stem from before a restore of the database.
      return { serial, expiresAt: record?.expires_at ?? now + CERTIFICATE_LIFETIME_MS, barredKey: record?.key_hash }
    }
    const certificate = this.ownCertificate(envelope.text('revoke_crt_pem'))
    if (envelope.isSigned && !envelope.isSignedBy(certificate.publicKey)) throw refusals.wrongSignature()
    return { serial: serialOf(certificate), expiresAt: endOf(certificate), barredKey: certificateKey(certificate) }
  }

  /** Our own services keep their key when they renew, so revoking one certificate must revoke all for that key. */
  private async revocationsOfKey(db: CaDatabase, { barredKey }: Revocation, now: number): Promise<Revocation[]> {
    const rows = barredKey ? await this.unexpired(db, now).where('key_hash', '=', barredKey).execute() : []
    return rows.map((row) => ({ ...row, barredKey }))
  }

  private unexpired(db: CaDatabase, now: number): UnexpiredQuery {
    return db
      .selectFrom('certificates')
      .select(['serial', 'lineage', 'expires_at as expiresAt'])
      .where('realm', '=', this.context.authority.realm)
      .where('expires_at', '>', now)
  }

  private ownCertificate(pem: string): X509Certificate {
    const { authority } = this.context
    const [certificate] = readCertificates(pem, 'The envelope')
    if (!authority.hasIssued(certificate)) throw refusals.foreignCertificate()
    return certificate
  }
}
