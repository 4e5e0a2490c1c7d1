import { createPrivateKey, type X509Certificate } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import type { CertificateSigner, Credential } from '#pki/credential'
import { wrap } from '#pki/envelope'
import { blockBytes, pemBlocks, toPem } from '#pki/pem'
import { extendTrust, fingerprintOf, readCertificates, successorsIn } from '#pki/trust'
import { UserError } from '#runtime/errors'
import { splitUrls } from '#runtime/system/address'
import { SECOND } from '#runtime/time'
import type { CertificateOrder, PendingRequest, Realm, RevokedSerials } from '#types/ca'
import type { IssuedCertificate } from '#types/identity'
import { CA_NAME } from '#types/names'
import { type ClientTls, Connection, withClient } from '../transport/connection.ts'

/** caucase publishes its plain port. HTTPS is on the next one. */
export function securePort(plainPort: number): number {
  return plainPort === 80 ? 443 : plainPort + 1
}

function secureUrl(publishedUrl: string): string {
  const url = URL.parse(publishedUrl)
  if (url?.protocol === 'http:') return `https://${url.hostname}:${securePort(Number(url.port || 80))}`
  throw new UserError({
    code: 'BAD_URL',
    message: `${JSON.stringify(publishedUrl)} is not an http URL.`,
    remedy: "Give the CA's plain port, such as http://127.0.0.1:8890. HTTPS is used on the next one.",
  })
}

/** Nothing from the plain port is believed without a signature or a fingerprint. */
function fetchPlain(url: string, path: string): Promise<string> {
  const connection = new Connection({ url, name: CA_NAME, plain: true, ca: { pem: '' } })
  return withClient(connection, async () => (await connection.call('GET', path, { timeoutMs: 10 * SECOND })).text)
}

async function fetchSuccessors(url: string, trusted: readonly X509Certificate[]): Promise<X509Certificate[]> {
  return successorsIn(JSON.parse(await fetchPlain(url, '/cas/crt/ca.crt.json')), trusted, Date.now())
}

/** Returns the TLS settings for a CA of which only SHA-256 fingerprints are known. */
export async function pinnedTls(url: string, fingerprints: readonly string[]): Promise<ClientTls> {
  const [oldest] = readCertificates(await fetchPlain(url, '/cas/crt/ca.crt.pem'), `The answer of ${url}`)
  const offered = [oldest, ...(await fetchSuccessors(url, [oldest]))]
  const first = offered.findIndex((certificate) => fingerprints.includes(fingerprintOf(certificate)))
  if (first < 0) {
    throw new UserError({
      code: 'WRONG_CA',
      message: `The CA at ${url} is not the one that the frontend published. Nothing was sent.`,
      remedy: 'Check what answers at that address.',
    })
  }
  const crls = pemBlocks(await fetchPlain(url, '/cas/crl')).map((block) => toPem(block.label, blockBytes(block)))
  if (crls.length === 0) throw new UserError({ code: 'NO_CRL', message: `The CA at ${url} sent no CRL.` })
  // Each CA has signed its successors, so only the pinned CA and those after it can be trusted.
  return { ca: { pem: offered.slice(first).join('') }, crls }
}

export class CaClient extends Connection {
  constructor(
    private readonly publishedUrl: string,
    tls: ClientTls,
  ) {
    super({ ...tls, url: splitUrls(publishedUrl).map(secureUrl).join(), name: CA_NAME })
  }

  /** Adds the CA's successors to the file of trusted certificates. */
  async followRenewals(): Promise<void> {
    const { ca } = this.target
    if ('file' in ca) await extendTrust(ca.file, (trusted) => fetchSuccessors(this.publishedUrl, trusted))
  }

  /** Renews the credential while it is valid. Otherwise sends `request`, which is the same at each try. */
  signer(realm: Realm, credential: Credential, request: string): CertificateSigner {
    return async (fresh, status) => {
      await this.followRenewals()
      return status === 'due' ? this.renew(realm, credential, fresh) : this.obtain(realm, request)
    }
  }

  /** Throws PENDING until the request is signed. */
  async obtain(realm: Realm, request: string): Promise<string> {
    const id = String((await this.call('PUT', `/${realm}/csr`, { body: request })).headers.location)
    return (await this.call('GET', `/${realm}/crt/${id}`)).text
  }

  /** Has the key of a request certified under the given names. Only a user of the CA may do this. */
  certify(order: CertificateOrder): Promise<IssuedCertificate> {
    return this.json('POST', '/v1/certificates', { json: order, isRepeatable: true })
  }

  pending(realm: Realm): Promise<PendingRequest[]> {
    return this.json('GET', `/${realm}/csr`)
  }

  async sign(realm: Realm, id: string): Promise<void> {
    await this.call('PUT', `/${realm}/crt/${encodeURIComponent(id)}`)
  }

  async reject(realm: Realm, id: string): Promise<void> {
    await this.call('DELETE', `/${realm}/csr/${encodeURIComponent(id)}`)
  }

  async revoke(realm: Realm, which: { revoke_crt_pem: string } | { revoke_serial: string }): Promise<void> {
    await this.call('PUT', `/${realm}/crt/revoke`, { json: wrap(which) })
  }

  revokedSerials(after: number, wait: number, signal: AbortSignal): Promise<RevokedSerials> {
    const path = `/v1/revocations?after=${after}&wait=${wait}`
    return this.json('GET', path, { signal, timeoutMs: (wait + 10) * SECOND })
  }

  async renew(
    realm: Realm,
    { certFile, keyFile }: Pick<Credential, 'certFile' | 'keyFile'>,
    request: string,
  ): Promise<string> {
    const [certificate] = readCertificates(await readFile(certFile), certFile)
    const key = createPrivateKey(await readFile(keyFile))
    const json = wrap({ crt_pem: certificate.toString(), renew_csr_pem: request }, key)
    return (await this.call('PUT', `/${realm}/crt/renew`, { json })).text
  }
}
