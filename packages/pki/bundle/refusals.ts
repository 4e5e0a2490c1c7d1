import { UserError } from '#runtime/errors'
import { formatDate, SECOND } from '#runtime/time'
import { USABLE_KEYS } from '../keys.ts'
import { MAX_PKCS12_ITERATIONS } from './limits.ts'

export const MAX_UPLOAD_BYTES = 512 * 1024

const JOIN_FILES = 'Run "cat certificate.pem key.pem chain.pem > bundle.pem" and upload bundle.pem.'
const CONVERT_PKCS12 = 'openssl pkcs12 -nodes -in site.pfx -out plain.pem'
const ONLY_THE_SITE = "Upload only the site's certificate, its issuers and its key."

/** The first words of each refusal are those of upstream's KeDiFa. */
function refusal(code: string, message: string, remedy: string, status = 422): UserError {
  return new UserError({ code, status, message: `${message}. Nothing was stored.`, remedy })
}

export function emptyUpload(): UserError {
  const remedy = 'Send the file with "curl -X PUT --data-binary @bundle.pem", and check its path.'
  return refusal('EMPTY_UPLOAD', 'Certificate incorrect: the upload is empty', remedy)
}

export function tooLarge(): UserError {
  const message = `Certificate incorrect: the upload is too large, and the limit is ${MAX_UPLOAD_BYTES} bytes`
  return refusal('UPLOAD_TOO_LARGE', message, `${ONLY_THE_SITE} ${JOIN_FILES}`, 413)
}

export function tooMany(what: string, limit: number): UserError {
  return refusal('TOO_MANY', `Certificate incorrect: the upload holds more than ${limit} ${what}`, ONLY_THE_SITE)
}

export function fileNameOnly(): UserError {
  const remedy = 'Put an "@" before the name: "curl --data-binary @bundle.pem" or "curl -F file=@bundle.pem".'
  return refusal('NO_CERTIFICATE', "Certificate incorrect: the upload is a file's name, and not its content", remedy)
}

export function packed(format: string, command: string): UserError {
  const remedy = `Run "${command}", and upload what comes out.`
  return refusal('PACKED', `Certificate incorrect: the upload is ${format}`, remedy)
}

export function noCertificate(): UserError {
  return refusal('NO_CERTIFICATE', 'Certificate incorrect: the upload holds no certificate', JOIN_FILES)
}

export function requestInstead(): UserError {
  const message = 'Certificate incorrect: this is a signing request (CSR), not a certificate'
  return refusal('REQUEST_INSTEAD', message, `Have a CA sign it, and save its answer as certificate.pem. ${JOIN_FILES}`)
}

export function damaged(what: 'Certificate' | 'Key'): UserError {
  const message = `${what} incorrect: a ${what === 'Key' ? 'private key' : 'certificate'} is damaged or cut off`
  const check = what === 'Key' ? 'openssl pkey -check -noout -in key.pem' : 'openssl x509 -noout -in certificate.pem'
  return refusal('DAMAGED', message, `Copy it again from its source. "${check}" checks it.`)
}

export function weakSignature(): UserError {
  const message = 'Certificate incorrect: it is signed with SHA-1 or another method that browsers refuse, or is damaged'
  return refusal(
    'WEAK_SIGNATURE',
    message,
    'Have it issued again. "openssl x509 -text -in certificate.pem" names the method.',
  )
}

export function noKey(): UserError {
  return refusal('NO_KEY', 'Key incorrect: the upload holds no private key', JOIN_FILES)
}

export function encrypted({ isPkcs12, hasPassphrase }: { isPkcs12: boolean; hasPassphrase: boolean }): UserError {
  const subject = isPkcs12 ? 'the PKCS#12 file' : 'the private key'
  if (hasPassphrase) {
    const remedy = 'Check the passphrase, which is the password that was set when the file was made.'
    return refusal('KEY_ENCRYPTED', `Key incorrect: the passphrase is wrong, or ${subject} is damaged`, remedy)
  }
  const decrypt = isPkcs12 ? CONVERT_PKCS12 : 'openssl pkey -in key.pem -out plain.pem'
  const remedy = `Run "${decrypt}" and upload plain.pem in its place, or send the passphrase with "curl -F 'passphrase=<FILE'".`
  return refusal('KEY_ENCRYPTED', `Key incorrect: ${subject} is protected by a passphrase`, remedy)
}

export function damagedPkcs12(): UserError {
  const remedy =
    'Copy it again from its source, as a binary file. "openssl pkcs12 -info -noout -in site.pfx" checks it.'
  return refusal('DAMAGED', 'Key incorrect: the PKCS#12 file is damaged or cut off', remedy)
}

function costlyPkcs12(cause: string): UserError {
  const remedy = `Run "${CONVERT_PKCS12}" and upload plain.pem in its place.`
  return refusal('TOO_MANY', `Key incorrect: the PKCS#12 file ${cause}`, remedy)
}

export function tooManyIterations(): UserError {
  return costlyPkcs12(`asks for more than ${MAX_PKCS12_ITERATIONS} iterations of key derivation`)
}

export function slowPkcs12(limitMs: number): UserError {
  return costlyPkcs12(`took more than ${limitMs / SECOND} seconds to decrypt`)
}

export function unfitKey(description: string): UserError {
  const command = 'openssl req -new -newkey rsa:2048 -nodes -keyout key.pem -out site.csr'
  return refusal('UNFIT_KEY', `Key incorrect: it is ${description}`, `${USABLE_KEYS} "${command}" starts over.`)
}

export function mismatch(): UserError {
  return refusal(
    'KEY_MISMATCH',
    'Key and certificate do not match: the private key belongs to none of the certificates',
    'Use the key for which "openssl pkey -pubout -in key.pem" prints the same as "openssl x509 -pubkey -noout -in certificate.pem".',
  )
}

const CHECK_DATES = '"openssl x509 -dates -noout -in certificate.pem" shows its dates.'

export function expired(at: number): UserError {
  const remedy = `Renew it and upload the new one. ${CHECK_DATES}`
  return refusal('EXPIRED', `Certificate expired: it ended on ${formatDate(at)}`, remedy)
}

export function notYetValid(at: number): UserError {
  const remedy = `Upload it after that. ${CHECK_DATES}`
  return refusal('NOT_YET_VALID', `Certificate not valid yet: it starts on ${formatDate(at)}`, remedy)
}
