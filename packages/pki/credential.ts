import { createPrivateKey, X509Certificate } from 'node:crypto'
import { rm } from 'node:fs/promises'
import { isIP } from 'node:net'
import { readIfExists, readOrCreate, type WriteOptions, writeAtomically } from '#runtime/files'
import { generateKey } from './keys.ts'
import { createRequest, type Subject } from './requests.ts'
import { type Standing, standingOf } from './standing.ts'

/** A key and its certificate on disk. A renewal keeps the key, so that one rename replaces the pair. */
export interface Credential {
  keyFile: string
  certFile: string
  holder: Subject
  fileOptions?: WriteOptions
}

export async function credentialStanding({ keyFile, certFile, holder }: Credential): Promise<Standing> {
  const [key, pem] = await Promise.all([readIfExists(keyFile), readIfExists(certFile)])
  if (!key || !pem) return 'unusable'
  const certificate = new X509Certificate(pem)
  const covers = (host: string): boolean =>
    Boolean(isIP(host) ? certificate.checkIP(host) : certificate.checkHost(host))
  const fits = certificate.checkPrivateKey(createPrivateKey(key)) && (holder.hosts ?? []).every(covers)
  return fits ? standingOf(certificate, Date.now()) : 'unusable'
}

/** Makes the key if there is none, and returns a new signing request for it. */
export async function newRequest({ keyFile, holder, fileOptions }: Credential): Promise<string> {
  return createRequest(await readOrCreate(keyFile, generateKey, fileOptions), holder)
}

/** Obtains a certificate if there is no usable one, or renews one that is due. Returns whether it did. */
export async function ensureCertificate(
  credential: Credential,
  sign: (request: string) => Promise<string>,
): Promise<boolean> {
  if ((await credentialStanding(credential)) === 'current') return false
  const certificate = await sign(await newRequest(credential))
  await writeAtomically(credential.certFile, certificate, credential.fileOptions)
  return true
}

export async function discardCredential({
  keyFile,
  certFile,
}: Pick<Credential, 'keyFile' | 'certFile'>): Promise<void> {
  for (const file of [keyFile, certFile]) await rm(file, { force: true })
}
