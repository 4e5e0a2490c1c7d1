import type { Socket } from 'node:net'
import { serialOf } from '#pki/certificates'
import { verifiedPeer } from '#runtime/http/tls'
import type { Storage } from '#runtime/storage/storage'
import type { Authority } from './authority.ts'
import { RealmCertificates } from './certificates.ts'
import type { RealmContext } from './context.ts'
import type { CaTables } from './database.ts'
import { ExpectedKeys } from './expected.ts'
import { SigningRequests } from './requests.ts'
import { Revocations } from './revocations.ts'

/** A CA has two realms: `cas` certifies services, and `cau` certifies the users who may sign and revoke. */
export class CaRealm {
  readonly authority: Authority
  readonly revocations: Revocations
  readonly certificates: RealmCertificates
  readonly expected: ExpectedKeys
  readonly requests: SigningRequests
  /** Caches for each connection whether this realm issued the client's certificate. */
  private readonly issuedHere = new WeakMap<Socket, boolean>()

  constructor(
    storage: Storage<CaTables>,
    given: Omit<RealmContext, 'revocations'>,
    expectedFiles: readonly string[] = [],
  ) {
    this.authority = given.authority
    this.revocations = new Revocations(storage, given.authority)
    const context = { ...given, revocations: this.revocations }
    this.certificates = new RealmCertificates(context)
    this.expected = new ExpectedKeys(expectedFiles, given.log)
    this.requests = new SigningRequests(context, this.certificates, this.expected)
  }

  /** Tells whether the client shows a valid certificate of this realm. Revocation also affects open connections. */
  async certified(socket: Socket): Promise<boolean> {
    const peer = verifiedPeer(socket)
    if (!peer) return false
    if (!this.issuedHere.has(socket)) this.issuedHere.set(socket, this.authority.hasIssued(peer.certificate))
    return this.issuedHere.get(socket) === true && !(await this.revocations.has(serialOf(peer.certificate)))
  }
}
