import { Constructed, Integer, ObjectIdentifier, OctetString, Sequence } from 'asn1js'
import { toPem } from '#pki/pem'

export const KIB = 1024
export const MIB = 1024 * KIB

const oid = (value) => new ObjectIdentifier({ value })
const sequence = (...value) => new Sequence({ value })

const PBES2 = oid('1.2.840.113549.1.5.13')
const PBKDF2 = oid('1.2.840.113549.1.5.12')
const SHA_1 = oid('1.3.14.3.2.26')
const PKCS7_DATA = oid('1.2.840.113549.1.7.1')
const AES_256 = oid('2.16.840.1.101.3.4.1.42')

export const numbered = (count, make) => Array.from({ length: count }, (_unused, index) => make(index))
export const lines = (count, make) => numbered(count, make).join('\n')
export const filler = (bytes) => 'x'.repeat(bytes)
export const mapOf = (keys) => Object.fromEntries(numbered(keys, (index) => [`k${index}`, '']))

/** A stream announces no length, so the server has to count its bytes. */
export function* streamOf(mebibytes) {
  const chunk = Buffer.alloc(MIB, ' ')
  for (let count = 0; count < mebibytes; count++) yield chunk
}

/** Each entity is ten of the one before. */
export function entityBomb(root) {
  const entities = lines(12, (n) => `<!ENTITY e${n + 1} "${`&e${n};`.repeat(10)}">`)
  return `<!DOCTYPE ${root} [<!ENTITY e0 "x">${entities}]><${root}>&e12;</${root}>`
}

/** Each anchor is ten of the one before. The last is `a12`. */
export function aliasBomb(wrap) {
  return `x-0: &a0 {k: v}\n${lines(12, (n) => `x-${n + 1}: &a${n + 1} ${wrap(Array(10).fill(`*a${n}`).join(', '))}`)}\n`
}

export function formOf(parts) {
  const part = ([name, content]) => `--b\r\nContent-Disposition: form-data; name="${name}"\r\n\r\n${content}\r\n`
  return [`${parts.map(part).join('')}--b--\r\n`, { 'content-type': 'multipart/form-data; boundary=b' }]
}

/** Returns an encrypted key that asks for two thousand million rounds. The salt tells such keys apart. */
export function slowKey(salt) {
  const octets = (length) => new OctetString({ valueHex: Buffer.alloc(length, salt) })
  const derivation = sequence(PBKDF2, sequence(octets(8), new Integer({ value: 2_000_000_000 })))
  const scheme = sequence(PBES2, sequence(derivation, sequence(AES_256, octets(16))))
  return toPem('ENCRYPTED PRIVATE KEY', Buffer.from(sequence(scheme, octets(144)).toBER()))
}

/** Returns a PKCS#12 file whose MAC asks for two thousand million iterations. */
export function slowPkcs12() {
  const octets = (valueHex) => new OctetString({ valueHex })
  const content = new Constructed({ idBlock: { tagClass: 3, tagNumber: 0 }, value: [octets(sequence().toBER())] })
  const digest = sequence(sequence(SHA_1), octets(Buffer.alloc(20)))
  const mac = sequence(digest, octets(Buffer.alloc(128)), new Integer({ value: 2_000_000_000 }))
  return Buffer.from(sequence(new Integer({ value: 3 }), sequence(PKCS7_DATA, content), mac).toBER())
}

/** Sends what the limit allows, which must be taken, and returns the answers to `excess` more. */
export async function past({ allowed, excess }, send) {
  const answers = []
  for (let index = 0; index < allowed + excess; index++) {
    const answer = await send(index)
    if (index >= allowed) answers.push(answer)
    else if (!/^(2|401)/.test(answer.text)) throw new Error(`Number ${index + 1} got ${answer.text}`)
  }
  return answers
}
