import { join } from 'node:path'
import type { TlsFiles } from '#runtime/http/tls'

/** This file holds the certificates that a CA's clients trust. */
export function serviceCaFile(directory: string): string {
  return join(directory, 'service-ca.crt')
}

export function userCaFile(directory: string): string {
  return join(directory, 'user-ca.crt')
}

/** Returns the files of the CA's HTTPS port, which accepts the clients of both realms. */
export function serverFiles(directory: string): TlsFiles {
  const path = (name: string): string => join(directory, name)
  return { caFile: path('clients.crt'), certFile: path('server.crt'), keyFile: path('server.key') }
}
