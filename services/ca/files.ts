import { join } from 'node:path'

/** The certificate that a CA's clients trust. */
export function serviceCaFile(directory: string): string {
  return join(directory, 'service-ca.crt')
}

export function userCaFile(directory: string): string {
  return join(directory, 'user-ca.crt')
}
