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

/** The key that encrypts the secrets lies in this file of the master's folder, unless --secret-key-file names another. */
export const SECRET_KEY_FILE = 'secrets.key'
