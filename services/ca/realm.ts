import type { Socket } from 'node:net'
import { serialOf } from '#pki/certificates'
import { verifiedPeer } from '#runtime/http/tls'
import type { Storage } from '#runtime/storage/storage'
import type { Authority } from './authority.ts'
import { Certificates, type Setting } from './certificates.ts'
import type { Tables } from './database.ts'
import { ExpectedKeys } from './expected.ts'
import { Requests } from './requests.ts'
import { Revocations } from './revocations.ts'

/** All that one of the two authorities consists of. */
export class CaRealm {
  readonly authority: Authority
  readonly revocations: Revocations
  readonly certificates: Certificates
  readonly expected: ExpectedKeys
  readonly requests: Requests
  private readonly holders = new WeakMap<Socket, boolean>()

  constructor(storage: Storage<Tables>, given: Omit<Setting, 'revocations'>, expectedFiles: readonly string[] = []) {
    this.authority = given.authority
    this.revocations = new Revocations(storage, given.authority)
    const setting = { ...given, revocations: this.revocations }
    this.certificates = new Certificates(setting)
    this.expected = new ExpectedKeys(expectedFiles, given.log)
    this.requests = new Requests(setting, this.certificates, this.expected)
  }

  /** Whether the client shows a valid certificate of this realm. A revocation also holds on an open connection. */
  async certified(socket: Socket): Promise<boolean> {
    const peer = verifiedPeer(socket)
    if (!peer) return false
    if (!this.holders.has(socket)) this.holders.set(socket, this.authority.hasIssued(peer.certificate))
    return this.holders.get(socket) === true && !(await this.revocations.has(serialOf(peer.certificate)))
  }
}
