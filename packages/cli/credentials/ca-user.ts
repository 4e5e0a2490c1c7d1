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

const NAME = { name: 'slapstack user' }

export interface CaAddress {
  url: string
  trust: ClientTls
}

/** A user of a CA. Their key and certificate lie in one file, as the stock `caucase --user-key` wants them. */
export class CaUser {
  constructor(readonly file: string) {}

  /** Makes the key if there is none. An RSA key makes the same request each time. */
  async request(): Promise<string> {
    if (!(await exists(this.file))) await writeAtomically(this.file, await generateKey('rsa'))
    return createRequest((await this.read()).key, NAME)
  }

  async isEnrolled(): Promise<boolean> {
    const { certificate } = await this.read()
    return certificate !== undefined && renewalStatusOf(certificate, Date.now()) !== 'unusable'
  }

  async enrol({ url, trust }: CaAddress): Promise<void> {
    const request = await this.request()
    await this.save(await withClient(new CaClient(url, trust), (ca) => ca.obtain('cau', request)))
  }

  /** Renews the certificate first if it is due. */
  async act<T>({ url, trust }: CaAddress, work: (ca: CaClient) => Promise<T>): Promise<T> {
    const { key, certificate } = await this.read()
    if (!certificate || endOf(certificate) <= Date.now()) {
      const state = certificate ? `expired on ${formatDate(endOf(certificate))}` : 'is missing'
      const remedy = 'Run "slapstack ca enrol" with the same options.'
      throw new UserError({ code: 'NOT_ENROLLED', message: `The certificate in ${this.file} ${state}.`, remedy })
    }
    const credential = { certFile: this.file, keyFile: this.file }
    return withClient(new CaClient(url, { ...trust, credential }), async (ca) => {
      if (renewalStatusOf(certificate, Date.now()) === 'due') {
        await this.save(await ca.renew('cau', credential, await createRequest(key, NAME)))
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
