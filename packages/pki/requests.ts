import { isIP } from 'node:net'
import { UserError } from '#runtime/errors'
import { loadSigner } from './keys.ts'
import { blockBytes, pemBlocks, toPem } from './pem.ts'
import {
  type Extension,
  Name,
  Pkcs10CertificateRequest,
  Pkcs10CertificateRequestGenerator,
  SubjectAlternativeNameExtension,
} from './x509.ts'

export interface Subject {
  name: string
  /** The host names and addresses under which the holder serves. */
  hosts?: readonly string[]
}

/** What a certificate says of its holder, apart from the key. */
export interface Identity {
  subject: Name
  alternativeNames: Extension | undefined
}

const ALTERNATIVE_NAMES = '2.5.29.17'

export function identityOf({ name, hosts = [] }: Subject): Identity {
  const names = hosts.map((value) => ({ type: isIP(value) ? ('ip' as const) : ('dns' as const), value }))
  return {
    subject: new Name([{ CN: [{ utf8String: name }] }]),
    alternativeNames: names.length > 0 ? new SubjectAlternativeNameExtension(names) : undefined,
  }
}

/** Only the names are taken from a request: whatever else it asks for, CA rights included, is left out. */
export function requestedIdentity(request: Pkcs10CertificateRequest): Identity {
  return { subject: request.subjectName, alternativeNames: request.getExtension(ALTERNATIVE_NAMES) ?? undefined }
}

export async function createRequest(keyPem: string, holder: Subject): Promise<string> {
  const { subject, alternativeNames } = identityOf(holder)
  const request = await Pkcs10CertificateRequestGenerator.create({
    name: subject,
    extensions: alternativeNames ? [alternativeNames] : [],
    ...(await loadSigner(keyPem)),
  })
  return requestPem(request)
}

export function requestPem(request: Pkcs10CertificateRequest): string {
  return toPem('CERTIFICATE REQUEST', request.rawData)
}

/** Parses the requests of a text without checking their signatures. */
export function parseRequests(text: string): Pkcs10CertificateRequest[] {
  return pemBlocks(text)
    .filter(({ label }) => label.endsWith('CERTIFICATE REQUEST'))
    .map((block) => new Pkcs10CertificateRequest(new Uint8Array(blockBytes(block))))
}

/** Reads one request, and checks that its sender holds the key. */
export async function readRequest(text: string): Promise<Pkcs10CertificateRequest> {
  let cause: unknown
  try {
    const [request] = parseRequests(text)
    if (request && (await request.verify())) {
      // Fields are parsed on first use: a damaged one must fail here.
      requestedIdentity(request)
      return request
    }
  } catch (error) {
    cause = error
  }
  throw new UserError({
    code: 'BAD_CSR',
    message: 'This is not a certificate signing request in PEM with a valid signature.',
    remedy: 'Make one with "openssl req -new -key key.pem".',
    cause,
  })
}
