/**
 * Reads a PKCS#12 file (RFC 7292) with node-forge's parser, key derivation and ciphers. The library's own
 * pkcs12FromAsn1 is not used: it cannot open a modern file whose password is not ASCII, it fails on a bag of an unknown
 * kind, and it returns certificates and keys re-encoded.
 *
 * The work is synchronous and can take seconds, so a server runs this module in a child process.
 */

import forge from 'node-forge'
import { MAX_CERTIFICATES, MAX_PKCS12_ITERATIONS, MAX_PRIVATE_KEYS } from '../bundle/limits.ts'
import { toPem } from '../pem.ts'
import { type Asn1Node, contentOf, elementsOf, oidOf, parseBer } from './asn1.ts'
import { decryptionStep, type EncodedPassword, macStep, type PasswordStep, UnknownAlgorithmError } from './ciphers.ts'

const DATA = '1.2.840.113549.1.7.1'
const ENCRYPTED_DATA = '1.2.840.113549.1.7.6'
const KEY_BAG = '1.2.840.113549.1.12.10.1.1'
const ENCRYPTED_KEY_BAG = '1.2.840.113549.1.12.10.1.2'
const CERTIFICATE_BAG = '1.2.840.113549.1.12.10.1.3'
const NESTED_BAGS = '1.2.840.113549.1.12.10.1.6'
const X509_CERTIFICATE = '1.2.840.113549.1.9.22.1'

export type Pkcs12Failure =
  'wrong-password' | 'damaged' | 'unknown-algorithm' | 'too-many-iterations' | 'too-many-keys' | 'too-many-certificates'

/** `pem` holds the keys and the certificates, in no particular order. */
export type Pkcs12Result = { pem: string } | { failure: Pkcs12Failure }

class Pkcs12Error extends Error {
  constructor(readonly failure: Pkcs12Failure) {
    super(failure)
  }
}

/** Collects what a file holds. Every limit is checked on all that is visible, before anything is decrypted. */
class Pkcs12Reader {
  private readonly blocks: string[] = []
  private readonly encrypted: { step: PasswordStep<string>; read(plain: string): void }[] = []
  private readonly mac: PasswordStep<boolean> | undefined
  private iterations = 0
  private keys = 0
  private certificates = 0

  constructor(file: Buffer) {
    const [_version, authenticatedSafe, macData] = elementsOf(parseBer(file.toString('latin1')))
    const content = contentOf(elementsOf(authenticatedSafe)[1])
    this.mac = macData && this.count(macStep(macData, content))
    for (const section of elementsOf(parseBer(content))) this.addSection(section)
  }

  /** Returns undefined if the password is wrong. */
  decrypt(password: EncodedPassword): string | undefined {
    if (this.mac && !this.mac.run(password)) return undefined
    try {
      // A decrypted section can add encrypted keys to the list while the loop runs.
      for (const { step, read } of this.encrypted) read(step.run(password))
    } catch (error) {
      if (error instanceof Pkcs12Error || error instanceof UnknownAlgorithmError) throw error
      // After a right MAC, some programs have still encoded the password in a way of their own.
      if (this.mac) throw new UnknownAlgorithmError()
      return undefined
    }
    return this.blocks.join('')
  }

  private count<Result>(step: PasswordStep<Result>): PasswordStep<Result> {
    this.iterations += step.iterations
    if (this.iterations > MAX_PKCS12_ITERATIONS) throw new Pkcs12Error('too-many-iterations')
    return step
  }

  private addEncrypted(
    algorithm: Asn1Node | undefined,
    data: Asn1Node | undefined,
    read: (plain: string) => void,
  ): void {
    this.encrypted.push({ step: this.count(decryptionStep(algorithm, contentOf(data))), read })
  }

  private addSection(section: Asn1Node): void {
    const [type, content] = elementsOf(section)
    const addBags = (plain: string): void => this.addBags(parseBer(plain))
    if (oidOf(type) === DATA) addBags(contentOf(content))
    if (oidOf(type) !== ENCRYPTED_DATA) return
    const [_version, encryptedContent] = elementsOf(elementsOf(content)[0])
    const [_type, algorithm, data] = elementsOf(encryptedContent)
    this.addEncrypted(algorithm, data, addBags)
  }

  /** Bags of other kinds, such as CRLs and Java's secrets, are skipped. So are attributes, such as friendly names. */
  private addBags(bags: Asn1Node | undefined): void {
    for (const bag of elementsOf(bags)) {
      const [id, wrapper] = elementsOf(bag)
      const type = oidOf(id)
      const [value] = elementsOf(wrapper)
      if (type === NESTED_BAGS) this.addBags(value)
      if (type === CERTIFICATE_BAG) this.addCertificate(value)
      if (value && (type === KEY_BAG || type === ENCRYPTED_KEY_BAG)) this.addKey(value, type === ENCRYPTED_KEY_BAG)
    }
  }

  private addCertificate(bag: Asn1Node | undefined): void {
    if (++this.certificates > MAX_CERTIFICATES) throw new Pkcs12Error('too-many-certificates')
    const [type, certificate] = elementsOf(bag)
    if (oidOf(type) === X509_CERTIFICATE) this.addBlock('CERTIFICATE', contentOf(certificate))
  }

  private addKey(bag: Asn1Node, isEncrypted: boolean): void {
    if (++this.keys > MAX_PRIVATE_KEYS) throw new Pkcs12Error('too-many-keys')
    const addPlain = (key: Asn1Node): void => this.addBlock('PRIVATE KEY', forge.asn1.toDer(key).getBytes())
    const [algorithm, data] = elementsOf(bag)
    if (isEncrypted) this.addEncrypted(algorithm, data, (plain) => addPlain(parseBer(plain)))
    else addPlain(bag)
  }

  private addBlock(label: string, der: string): void {
    this.blocks.push(toPem(label, Buffer.from(der, 'latin1')))
  }
}

function encodingsOf(text: string): EncodedPassword[] {
  // Windows writes a missing password as no bytes at all, and OpenSSL before 1.1 widened each byte of UTF-8.
  const other = text === '' ? null : Buffer.from(text).toString('latin1')
  return [...new Set([text, other])].map((legacy) => ({ text, legacy }))
}

export function readPkcs12(file: Buffer, password: string): Pkcs12Result {
  try {
    for (const encoding of encodingsOf(password)) {
      const pem = new Pkcs12Reader(file).decrypt(encoding)
      if (pem !== undefined) return { pem }
    }
    return { failure: 'wrong-password' }
  } catch (error) {
    if (error instanceof Pkcs12Error) return { failure: error.failure }
    return { failure: error instanceof UnknownAlgorithmError ? 'unknown-algorithm' : 'damaged' }
  }
}
