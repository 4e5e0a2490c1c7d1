import { X509Certificate } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { UserError } from '#runtime/errors'
import { sha256 } from '#runtime/secrets'
import { writeAtomically } from '#runtime/system/atomic-write'
import { unwrap } from './envelope.ts'
import { asciiText, blockBytes, pemBlocks } from './pem.ts'
import { endOf, isValidAt } from './validity.ts'

export function readCertificates(file: string | Buffer, name: string): [X509Certificate, ...X509Certificate[]] {
  let cause: unknown
  try {
    const blocks = pemBlocks(asciiText(file)).filter(({ label }) => label === 'CERTIFICATE')
    const [first, ...rest] = blocks.map((block) => new X509Certificate(blockBytes(block)))
    if (first) return [first, ...rest]
  } catch (error) {
    cause = error
  }
  const message = `${name} holds no PEM certificate, or a damaged one.`
  throw new UserError({ code: 'BAD_CERTIFICATE', message, remedy: 'Copy it again from its source.', cause })
}

export function fingerprintOf(certificate: X509Certificate): string {
  return sha256(certificate.raw)
}

/** Returns the hash by which an enrolment token names a set of CA certificates. */
export function pinOf(certificates: readonly X509Certificate[]): string {
  return sha256(certificates.map(fingerprintOf).sort().join())
}

export function isAmong(certificate: X509Certificate, others: readonly X509Certificate[]): boolean {
  return others.some(({ raw }) => raw.equals(certificate.raw))
}

/** Returns the CAs that a renewal chain links to a valid CA of `trusted`, directly or through each other. */
export function successorsIn(chain: unknown, trusted: readonly X509Certificate[], now: number): X509Certificate[] {
  const known = trusted.filter((certificate) => isValidAt(certificate, now))
  const start = known.length
  for (const entry of Array.isArray(chain) ? chain : []) {
    const link = unwrap(entry)
    const [old] = readCertificates(link.text('old_pem'), 'The renewal chain')
    const [next] = readCertificates(link.text('new_pem'), 'The renewal chain')
    if (isAmong(old, known) && link.isSignedBy(old.publicKey) && !isAmong(next, known)) known.push(next)
  }
  return known.slice(start)
}

/** Adds the CAs that `find` returns to a file of trusted CAs. The file is written only if it lacks any of them. */
export async function extendTrust(
  file: string,
  find: (trusted: X509Certificate[]) => Promise<X509Certificate[]>,
): Promise<void> {
  const trusted = readCertificates(await readFile(file), file)
  const added = (await find(trusted)).filter((certificate) => !isAmong(certificate, trusted))
  if (added.length === 0) return
  const kept = trusted.filter((certificate) => endOf(certificate) > Date.now())
  await writeAtomically(file, [...kept, ...added].join(''), { mode: 0o644 })
}
