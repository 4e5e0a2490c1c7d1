import { createPrivateKey, type X509Certificate } from 'node:crypto'
import { CaClient } from '#client/apis/ca'
import { type ClientTls, withClient } from '#client/transport/connection'
import { generateKey, privateKeyPem } from '#pki/keys'
import { createRequest } from '#pki/requests'
import { readCertificates } from '#pki/trust'
import { endOf, renewalStatusOf } from '#pki/validity'
import { UserError } from '#runtime/errors'
import { decodeText } from '#runtime/formats/text'
import { writeAtomically } from '#runtime/system/atomic-write'
import { exists } from '#runtime/system/files'
import { readUserFile } from '#runtime/system/user-file'
import { formatDate } from '#runtime/time'

const USER_SUBJECT = { name: 'slapstack user' }

export interface CaAddress {
  url: string
  tls: ClientTls
}

/** Acts as a user of a CA. The key and the certificate lie in one file, as the stock `caucase --user-key` expects. */
export class CaUser {
  constructor(readonly file: string) {}

  /**
   * Returns the user's certificate request, and creates the key if there is none. The key is RSA, because RSA signs the
   * same request in the same way each time.
   */
  async request(): Promise<string> {
    if (!(await exists(this.file))) await writeAtomically(this.file, await generateKey('rsa'))
    return createRequest((await this.read()).key, USER_SUBJECT)
  }

  async isEnrolled(): Promise<boolean> {
    const { certificate } = await this.read()
    return certificate !== undefined && renewalStatusOf(certificate, Date.now()) !== 'unusable'
  }

  async enrol({ url, tls }: CaAddress): Promise<void> {
    const request = await this.request()
    await this.save(await withClient(new CaClient(url, tls), (ca) => ca.obtain('cau', request)))
  }

  /** Runs the work with a client that presents the user's certificate, which is renewed first if it is due. */
  async withCaClient<T>({ url, tls }: CaAddress, work: (ca: CaClient) => Promise<T>): Promise<T> {
    const { key, certificate } = await this.read()
    if (!certificate || endOf(certificate) <= Date.now()) {
      const state = certificate ? `expired on ${formatDate(endOf(certificate))}` : 'is missing'
      const remedy = 'Run "slapstack ca enrol" with the same options.'
      throw new UserError({ code: 'NOT_ENROLLED', message: `The certificate in ${this.file} ${state}.`, remedy })
    }
    const credential = { certFile: this.file, keyFile: this.file }
    return withClient(new CaClient(url, { ...tls, credential }), async (ca) => {
      if (renewalStatusOf(certificate, Date.now()) === 'due') {
        await this.save(await ca.renew('cau', credential, await createRequest(key, USER_SUBJECT)))
      }
      return work(ca)
    })
  }

  private async save(certificate: string): Promise<void> {
    await writeAtomically(this.file, (await this.read()).key + certificate)
  }

  private async read(): Promise<{ key: string; certificate: X509Certificate | undefined }> {
    const text = decodeText(await readUserFile(this.file, 64 * 1024), this.file)
    const certificate = text.includes('BEGIN CERTIFICATE-') ? readCertificates(text, this.file)[0] : undefined
    try {
      return { key: privateKeyPem(createPrivateKey(text)), certificate }
    } catch (cause) {
      const message = `${this.file} holds no private key without a passphrase.`
      throw new UserError({ code: 'NO_KEY', message, remedy: 'Name the file that "slapstack ca enrol" made.', cause })
    }
  }
}
