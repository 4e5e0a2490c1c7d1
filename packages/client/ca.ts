import { errorCode, UserError } from '#runtime/errors'
import { CA_NAME } from '#types/names'
import { Connection, type Trust } from './connection.ts'

/** caucase's two authorities: for services, and for the users who may sign. */
export type Realm = 'cas' | 'cau'

const PKCS10 = { 'content-type': 'application/pkcs10' }

/** caucase publishes its plain port. HTTPS is on the next one. */
function secureUrl(publishedUrl: string): string {
  const url = URL.parse(publishedUrl)
  if (url?.protocol !== 'http:') return publishedUrl
  return `https://${url.hostname}:${url.port ? Number(url.port) + 1 : 443}`
}

export class CaClient extends Connection {
  constructor(publishedUrl: string, trust: Trust) {
    super({ ...trust, url: secureUrl(publishedUrl), name: CA_NAME })
  }

  /** Obtains a certificate for a key that the CA was told to expect. */
  async obtain(realm: Realm, request: string): Promise<string> {
    const id = await this.submit(realm, request)
    try {
      return await this.certificate(realm, id)
    } catch (error) {
      if (errorCode(error) !== 'REFUSED') throw error
      throw new UserError({
        code: 'NOT_SIGNED',
        message: `The CA has not signed request ${id}: it does not expect this key.`,
        remedy: `Name the key's .csr file to the CA with --expect-${realm === 'cas' ? 'service' : 'user'}.`,
      })
    }
  }

  /** As a user of the CA: signs the key of `request` under the names of `template`. */
  async sign(request: string, template: string): Promise<string> {
    const id = await this.submit('cas', request)
    await this.call('PUT', `/cas/crt/${id}`, { body: template, headers: PKCS10 })
    return this.certificate('cas', id)
  }

  private async submit(realm: Realm, request: string): Promise<string> {
    const { headers } = await this.call('PUT', `/${realm}/csr`, { body: request, headers: PKCS10 })
    return String(headers.location)
  }

  private async certificate(realm: Realm, id: string): Promise<string> {
    return (await this.call('GET', `/${realm}/crt/${id}`)).text
  }
}
