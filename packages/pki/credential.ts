import { createPrivateKey } from 'node:crypto'
import { rm } from 'node:fs/promises'
import { isIP } from 'node:net'
import { isDeepStrictEqual } from 'node:util'
import { readOrCreate, type WriteOptions, writeAtomically } from '#runtime/system/atomic-write'
import { readIfExists } from '#runtime/system/files'
import type { Subject } from './identity.ts'
import { generateKey } from './keys.ts'
import { createRequest, readRequest, readRequests } from './requests.ts'
import { readCertificates } from './trust.ts'
import { type RenewalStatus, renewalStatusOf } from './validity.ts'

/** A key and its certificate on disk. A renewal keeps the key, so that only one file has to be replaced. */
export interface Credential {
  keyFile: string
  certFile: string
  subject: Subject
  fileOptions?: WriteOptions
}

/** Returns the certificate for a request. `status` describes the certificate that is held so far. */
export type CertificateSigner = (request: string, status: RenewalStatus) => Promise<string>

export async function credentialStatus({ keyFile, certFile, subject }: Credential): Promise<RenewalStatus> {
  const [key, pem] = await Promise.all([readIfExists(keyFile), readIfExists(certFile)])
  if (!key || !pem) return 'unusable'
  const certificate = readCertificates(pem, certFile)[0]
  const covers = (host: string): boolean =>
    Boolean(isIP(host) ? certificate.checkIP(host) : certificate.checkHost(host))
  const fits = certificate.checkPrivateKey(createPrivateKey(key)) && (subject.hosts ?? []).every(covers)
  return fits ? renewalStatusOf(certificate, Date.now()) : 'unusable'
}

/** Makes the key if there is none, and returns a new signing request for it. */
async function newRequest({ keyFile, subject, fileOptions }: Credential): Promise<string> {
  return createRequest(await readOrCreate(keyFile, generateKey, fileOptions), subject)
}

/** Keeps one request in a file for as long as the key and the names stay, so that a CA lists the request once. */
export async function ensureRequestFile(credential: Credential, file: string): Promise<string> {
  const fresh = await readRequest(await newRequest(credential))
  const [stored] = await readRequests((await readIfExists(file)) ?? '')
  if (stored && isDeepStrictEqual({ ...stored, pem: '' }, { ...fresh, pem: '' })) return stored.pem
  await writeAtomically(file, fresh.pem, { mode: 0o644 })
  return fresh.pem
}

/** Obtains a certificate if there is no usable one, or renews one that is due. Returns whether it did either. */
export async function ensureCertificate(credential: Credential, sign: CertificateSigner): Promise<boolean> {
  const status = await credentialStatus(credential)
  if (status === 'current') return false
  const certificate = await sign(await newRequest(credential), status)
  await writeAtomically(credential.certFile, certificate, credential.fileOptions)
  return true
}

export async function discardCredential({
  keyFile,
  certFile,
}: Pick<Credential, 'keyFile' | 'certFile'>): Promise<void> {
  for (const file of [keyFile, certFile]) await rm(file, { force: true })
}
