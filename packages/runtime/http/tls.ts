import type { X509Certificate } from 'node:crypto'
import type { Socket } from 'node:net'
import { TLSSocket } from 'node:tls'
import { formatDate } from '../time.ts'

/** These files hold the CA that a process trusts, and the process's own certificate and key. */
export interface TlsFiles {
  caFile: string
  certFile: string
  keyFile: string
}

export interface TlsPeer {
  name: string
  certificate: X509Certificate
  expiresAt: number
}

export function commonName(certificate: X509Certificate): string {
  return /^CN=(.*)$/m.exec(certificate.subject)?.[1] ?? ''
}

const peers = new WeakMap<Socket, TlsPeer | undefined>()

/**
 * Returns the client of a connection, if it presented a certificate. The handshake proves that the client holds the
 * key, but the certificate may be signed by anyone.
 */
export function unverifiedPeer(socket: Socket): TlsPeer | undefined {
  if (!peers.has(socket) && socket instanceof TLSSocket) {
    const certificate = socket.getPeerX509Certificate()
    peers.set(
      socket,
      certificate && { name: commonName(certificate), certificate, expiresAt: Date.parse(certificate.validTo) },
    )
  }
  return peers.get(socket)
}

/**
 * Returns the client of a connection, if its certificate verified against the server's CA and has not expired since.
 */
export function verifiedPeer(socket: Socket): TlsPeer | undefined {
  const peer = socket instanceof TLSSocket && socket.authorized ? unverifiedPeer(socket) : undefined
  return peer && peer.expiresAt > Date.now() ? peer : undefined
}

/** Returns a sentence for a client whose certificate has expired, and undefined for any other client. */
export function expiryNotice(socket: Socket): string | undefined {
  const endsAt = unverifiedPeer(socket)?.expiresAt ?? Number.POSITIVE_INFINITY
  return endsAt <= Date.now() ? `Your certificate expired on ${formatDate(endsAt)}.` : undefined
}
