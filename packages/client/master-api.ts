import { errorCode } from '#runtime/errors'
import type { Enrolment, IssuedCertificate, Me } from '#types/identity'
import type { InstanceDetail } from '#types/instance'
import { MASTER_NAME } from '#types/names'
import { Connection, type Trust } from './connection.ts'

export type Query = Record<string, string | number | undefined>

export function path(segments: string[], query: Query = {}): string {
  const given = Object.entries(query).flatMap(([key, value]) => (value === undefined ? [] : [[key, String(value)]]))
  const search = given.length > 0 ? `?${new URLSearchParams(Object.fromEntries(given))}` : ''
  return `/v1/${segments.map(encodeURIComponent).join('/')}${search}`
}

/** The part of the master's REST API that every kind of caller uses. */
export class MasterApi extends Connection {
  constructor(url: string, trust: Trust) {
    super({ ...trust, url, name: MASTER_NAME })
  }

  me(): Promise<Me> {
    return this.json('GET', path(['me']))
  }

  /** False also if the master cannot be asked. */
  async refusesCredential(): Promise<boolean> {
    try {
      await this.me()
      return false
    } catch (error) {
      return ['UNAUTHENTICATED', 'TOO_MANY_FAILURES'].includes(errorCode(error) ?? '')
    }
  }

  enrol(enrolment: Enrolment): Promise<string> {
    return this.certificate(path(['enrolments']), enrolment)
  }

  renewCertificate(csr: string): Promise<string> {
    return this.certificate(path(['certificates']), { csr })
  }

  instance(guid: string): Promise<InstanceDetail> {
    return this.json('GET', path(['instances', guid]))
  }

  protected async certificate(route: string, json: object): Promise<string> {
    return (await this.json<IssuedCertificate>('POST', route, { json })).certificate
  }
}
