import type { X509Certificate } from 'node:crypto'
import type { SelectQueryBuilder } from 'kysely'
import { serialOf } from '#pki/certificates'
import type { Opened } from '#pki/envelope'
import type { CertificateIdentity } from '#pki/identity'
import { certificateKey } from '#pki/keys'
import { readRequest, type SigningRequest } from '#pki/requests'
import { endOf } from '#pki/standing'
import { readCertificates } from '#pki/trust'
import { identityOfCertificate, issueCertificate } from '#pki/x509/certificates'
import type { Logger } from '#runtime/log'
import type { GroupCommit } from '#runtime/storage/group-commit'
import { DAY } from '#runtime/time'
import type { Authority } from './authority.ts'
import type { CertificateRow, Database, Tables } from './database.ts'
import * as refusals from './refusals.ts'
import type { Revocations, Revoked } from './revocations.ts'
import { CERTIFICATE_LIFETIME_MS } from './schedule.ts'

const MAX_RENEWALS_A_DAY = 100

type LiveQuery = SelectQueryBuilder<Tables, 'certificates', Revoked & { lineage: string }>

export interface Terms {
  identity: CertificateIdentity
  automatic?: boolean
  ordered?: boolean
  lineage?: string
}

export interface Setting {
  db: Database
  commits: GroupCommit<Tables>
  authority: Authority
  revocations: Revocations
  /** The CA's plain URL, under which certificates name their CRL. */
  url: string
  log: Logger
}

async function limitRenewals(db: Database, lineage: string, now: number): Promise<void> {
  const line = db.selectFrom('certificates').select('serial').where('lineage', '=', lineage)
  const recent = await line.where('created_at', '>', now - DAY).execute()
  if (recent.length > MAX_RENEWALS_A_DAY) throw refusals.tooManyRenewals(MAX_RENEWALS_A_DAY)
}

/** Issues, renews and revokes the certificates of one realm. */
export class Certificates {
  constructor(private readonly setting: Setting) {}

  /** `condition` runs in the transaction that stores the certificate, and undoes it by throwing. */
  async issue(
    request: SigningRequest,
    terms: Terms,
    now: number,
    condition?: (db: Database, serial: string) => Promise<void>,
  ): Promise<string> {
    const { authority, url } = this.setting
    const { realm } = authority
    const { identity, automatic, ordered, lineage = request.keyHash } = terms
    const signer = await authority.signer(now)
    const holder = { identity, automatic, keyInfo: request.keyInfo, crlUrl: `${url}/${realm}/crl/${signer.id}` }
    const { pem, serial, expiresAt } = await issueCertificate(signer, holder, {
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
    await this.setting.commits.write(async (db) => {
      await db.insertInto('certificates').values(row).execute()
      await condition?.(db, serial)
    })
    return pem
  }

  /** On a user's order. The master's clients renew this way. */
  certify(request: SigningRequest, identity: CertificateIdentity, now: number): Promise<string> {
    return this.issue(request, { identity, ordered: true }, now, (db) => limitRenewals(db, request.keyHash, now))
  }

  /** Needs no approval. The names and uses stay, and only the key may change. */
  async renew(envelope: Opened, now: number): Promise<string> {
    const { revocations } = this.setting
    const old = this.ownCertificate(envelope.text('crt_pem'))
    if (!envelope.isSignedBy(old.publicKey)) throw refusals.wrongSignature()
    if (endOf(old) <= now) throw refusals.expiredCertificate(endOf(old))
    const request = await readRequest(envelope.text('renew_csr_pem'))
    const record = await this.find(serialOf(old))
    // Else a key that the master has revoked could keep its name for ever.
    if (record?.ordered) throw refusals.orderedCertificate()
    const lineage = record?.lineage ?? certificateKey(old)
    const terms = { identity: identityOfCertificate(old), automatic: record?.automatic === 1, lineage }

    return this.issue(request, terms, now, async (db) => {
      const isRevoked = await revocations.has(serialOf(old), db)
      const isNewKey = request.keyHash !== certificateKey(old)
      if (isRevoked || (isNewKey && (await revocations.bars(request.keyHash, db)))) throw refusals.revokedCertificate()
      await limitRenewals(db, lineage, now)
    })
  }

  /** The caller has made sure that an unsigned envelope comes from a user. */
  async revoke(envelope: Opened, now: number): Promise<void> {
    const { revocations, authority, log } = this.setting
    const revoked = await this.named(envelope, now)
    const serials = await revocations.add(async (db) => [revoked, ...(await this.ofKey(db, revoked, now))], now)
    if (serials.length === 0) throw refusals.alreadyDone('This certificate is revoked already.')
    log.info(`Revoked in ${authority.realm}: ${serials.join(', ')}`)
  }

  /** Revokes what was signed for a key that is no longer expected. Such a key may come back. */
  async withdrawExcept(expected: readonly string[], now: number): Promise<void> {
    const { revocations, authority, log } = this.setting
    const serials = await revocations.add(async (db) => {
      const rows = await this.live(db, now).where('automatic', '=', 1).execute()
      return rows.filter(({ lineage }) => !expected.includes(lineage))
    }, now)
    if (serials.length > 0) log.info(`Revoked in ${authority.realm}, as no longer expected: ${serials.join(', ')}`)
  }

  find(serial: string, db = this.setting.db): Promise<CertificateRow | undefined> {
    return db
      .selectFrom('certificates')
      .selectAll()
      .where('serial', '=', serial)
      .where('realm', '=', this.setting.authority.realm)
      .executeTakeFirst()
  }

  private async named(envelope: Opened, now: number): Promise<Revoked> {
    if (!envelope.isSigned && !envelope.has('revoke_crt_pem')) {
      const serial = envelope.serial('revoke_serial')
      const record = await this.find(serial)
      // One that is not on record may stem from before a restore of the database.
      return { serial, expiresAt: record?.expires_at ?? now + CERTIFICATE_LIFETIME_MS, barredKey: record?.key_hash }
    }
    const certificate = this.ownCertificate(envelope.text('revoke_crt_pem'))
    if (envelope.isSigned && !envelope.isSignedBy(certificate.publicKey)) throw refusals.wrongSignature()
    return { serial: serialOf(certificate), expiresAt: endOf(certificate), barredKey: certificateKey(certificate) }
  }

  /** Our own services keep their key when they renew, so revoking one certificate must end the others of its key. */
  private async ofKey(db: Database, { barredKey }: Revoked, now: number): Promise<Revoked[]> {
    const rows = barredKey ? await this.live(db, now).where('key_hash', '=', barredKey).execute() : []
    return rows.map((row) => ({ ...row, barredKey }))
  }

  private live(db: Database, now: number): LiveQuery {
    return db
      .selectFrom('certificates')
      .select(['serial', 'lineage', 'expires_at as expiresAt'])
      .where('realm', '=', this.setting.authority.realm)
      .where('expires_at', '>', now)
  }

  private ownCertificate(pem: string): X509Certificate {
    const { authority } = this.setting
    const [certificate] = readCertificates(pem, 'The envelope')
    if (!authority.hasIssued(certificate)) throw refusals.foreignCertificate()
    return certificate
  }
}
