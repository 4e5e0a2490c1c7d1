import type { X509Certificate } from 'node:crypto'
import { readFileSync } from 'node:fs'
import type { Socket } from 'node:net'
import { TLSSocket } from 'node:tls'

/** Whom a process trusts, and what it shows. */
export interface TlsFiles {
  caFile: string
  certFile: string
  keyFile: string
}

export function readTlsFiles({ caFile, certFile, keyFile }: TlsFiles): { ca: string; cert: string; key: string } {
  return { ca: readFileSync(caFile, 'utf8'), cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8') }
}

export interface Peer {
  name: string
  certificate: X509Certificate
}

export function commonName(certificate: X509Certificate): string {
  return /^CN=(.*)$/m.exec(certificate.subject)?.[1] ?? ''
}

const peers = new WeakMap<Socket, Peer>()

/** The client of a connection, if its certificate verified against the server's CA. */
export function verifiedPeer(socket: Socket): Peer | undefined {
  if (!peers.has(socket) && socket instanceof TLSSocket && socket.authorized) {
    const certificate = socket.getPeerX509Certificate()
    if (certificate) peers.set(socket, { name: commonName(certificate), certificate })
  }
  return peers.get(socket)
}
