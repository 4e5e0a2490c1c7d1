import { randomBytes, X509Certificate } from 'node:crypto'
import { type Envelope, wrap } from '#pki/envelope'
import { generateKey } from '#pki/keys'
import { createCaCertificate, loadSigningCa, type SigningCa } from '#pki/x509/certificates'
import { singleFlight } from '#runtime/async/single-flight'
import { UserError } from '#runtime/errors'
import { commonName } from '#runtime/http/tls'
import { formatDate } from '#runtime/time'
import type { Realm } from '#types/ca'
import type { CaDatabase, IssuerRow } from './database.ts'
import { type CaLifetime, isBeforeAllCas, needsSuccessor, signerAt, validAt } from './schedule.ts'

/** One of the CA certificates that follow each other in a realm, with its key. */
export interface CaGeneration extends SigningCa, CaLifetime {
  /** The key identifier in decimal, as caucase writes it. */
  id: string
  certificate: X509Certificate
}

async function load({ key, certificate, key_id: id, created_at: createdAt }: IssuerRow): Promise<CaGeneration> {
  return { ...(await loadSigningCa(key, certificate)), id, createdAt, certificate: new X509Certificate(certificate) }
}

function clockBehind(known: readonly CaLifetime[], now: number): UserError {
  const made = Math.min(...known.map(({ createdAt }) => createdAt))
  return new UserError({
    code: 'CLOCK_BEHIND',
    status: 503,
    message: `The CA's clock says ${formatDate(now)}, and the CA was made on ${formatDate(made)}. It signs nothing meanwhile.`,
    remedy: "Set its machine's clock, and switch NTP on.",
  })
}

/** The CA certificates of one realm. Each call first creates a successor if one is due, so no timer is needed. */
export class Authority {
  private generations: CaGeneration[] = []
  private chain: { ids: string; links: Envelope[] } | undefined
  private readonly renewOnce = singleFlight(() => this.renew(Date.now()))

  constructor(
    private readonly db: CaDatabase,
    readonly realm: Realm,
    private readonly lifetimeMs: number,
  ) {}

  /** Returns the valid generations, oldest first. There is always at least one. */
  async valid(now: number): Promise<CaGeneration[]> {
    if (needsSuccessor(this.generations, now)) await this.renewOnce()
    return validAt(this.generations, now)
  }

  async signer(now: number): Promise<CaGeneration> {
    return signerAt(await this.valid(now), now)
  }

  async trustBundle(now: number): Promise<string> {
    return (await this.valid(now)).map(({ certificate }) => certificate.toString()).join('')
  }

  /** Returns caucase's renewal chain, in which each valid CA signs the certificate of the next. */
  async renewalChain(now: number): Promise<Envelope[]> {
    const valid = await this.valid(now)
    const ids = valid.map(({ id }) => id).join()
    if (this.chain?.ids !== ids) {
      const links = valid.flatMap(({ certificate, key }, index) => {
        const next = valid[index + 1]?.certificate.toString()
        return next ? [wrap({ old_pem: certificate.toString(), new_pem: next }, key)] : []
      })
      this.chain = { ids, links }
    }
    return this.chain.links
  }

  /** Tells whether any generation, even an expired one, signed this certificate. A CA's own does not count. */
  hasIssued(certificate: X509Certificate): boolean {
    const isIssuer = ({ certificate: ca }: CaGeneration): boolean =>
      certificate.checkIssued(ca) && certificate.verify(ca.publicKey)
    return !certificate.ca && this.generations.some(isIssuer)
  }

  private async reload(db: CaDatabase): Promise<CaGeneration[]> {
    const rows = await db.selectFrom('issuers').selectAll().where('realm', '=', this.realm).execute()
    return Promise.all(rows.map(load))
  }

  private async renew(now: number): Promise<void> {
    const known = await this.reload(this.db)
    if (isBeforeAllCas(known, now)) throw clockBehind(known, now)
    const row = needsSuccessor(known, now) && (await this.create(known[0], now))
    this.generations = await this.db.transaction().execute(async (db) => {
      if (row && needsSuccessor(await this.reload(db), now)) await db.insertInto('issuers').values(row).execute()
      return this.reload(db)
    })
  }

  private async create(earlier: CaGeneration | undefined, now: number): Promise<IssuerRow> {
    const { realm, lifetimeMs } = this
    // The suffix keeps the CAs of several clusters apart in one trust store.
    const firstName = `slapstack ${realm === 'cas' ? 'services' : 'users'} ${randomBytes(4).toString('hex')}`
    const key = await generateKey('rsa')
    const name = earlier ? commonName(earlier.certificate) : firstName
    const certificate = await createCaCertificate(key, name, { now, lifetimeMs })
    const { keyId } = await loadSigningCa(key, certificate)
    return { realm, key, certificate, key_id: BigInt(`0x${keyId}`).toString(), created_at: now }
  }
}
