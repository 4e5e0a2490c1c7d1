import { join } from 'node:path'

export interface MasterKeyFiles {
  keyFile: string
  certFile: string
  requestFile: string
}

/** The master's three keys: it serves with one, asks the CA to sign with one, and keeps one for its administrator. */
export function masterKeyFiles(
  directory: string,
  key: 'server' | 'signer' | 'admin',
  requestDirectory = directory,
): MasterKeyFiles {
  const base = join(directory, key)
  return { keyFile: `${base}.key`, certFile: `${base}.crt`, requestFile: join(requestDirectory, `${key}.csr`) }
}

/** The usual place of the key that encrypts the secrets. */
export function secretKeyFile(directory: string): string {
  return join(directory, 'secrets.key')
}
