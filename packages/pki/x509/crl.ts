import { subtle } from 'node:crypto'
import { setImmediate } from 'node:timers/promises'
import { AsnConvert, AsnSerializer, OctetString } from '@peculiar/asn1-schema'
import * as asn1 from '@peculiar/asn1-x509'
import { BitString, Integer, Sequence } from 'asn1js'
import { toPem } from '../pem.ts'
import { CLOCK_MARGIN_MS, type Validity } from '../validity.ts'
import type { SigningCa } from './certificates.ts'
import { AlgorithmProvider } from './library.ts'

/** After this many entries, the CA gets a turn to answer other requests. */
const ENTRIES_PER_TURN = 100

export interface CrlEntry {
  /** The serial number, in decimal. */
  serial: string
  revokedAt: number
}

export interface CrlContent {
  number: number
  revoked: readonly CrlEntry[]
}

async function encodeEntries(revoked: readonly CrlEntry[]): Promise<Sequence> {
  const value: Sequence[] = []
  for (const { serial, revokedAt } of revoked) {
    const entry = new asn1.RevokedCertificate({
      userCertificate: Integer.fromBigInt(BigInt(serial)).valueBlock.valueHex,
      revocationDate: new asn1.Time(new Date(revokedAt)),
    })
    value.push(AsnSerializer.toASN(entry) as Sequence)
    if (value.length % ENTRIES_PER_TURN === 0) await setImmediate()
  }
  return new Sequence({ value })
}

/**
 * Signs a CRL with a CA's key, which is always RSA. The library's X509CrlGenerator is not used, because it compares
 * every entry with every other one without a pause: a long list would stall the CA for many seconds.
 */
export async function issueCrl(issuer: SigningCa, content: CrlContent, validity: Validity): Promise<string> {
  const { algorithm } = issuer.webKey
  const signatureAlgorithm = new AlgorithmProvider().toAsnAlgorithm(algorithm)
  const crlNumber = new asn1.Extension({
    extnID: asn1.id_ce_cRLNumber,
    extnValue: new OctetString(AsnConvert.serialize(new asn1.CRLNumber(content.number))),
  })
  const withoutEntries = new asn1.TBSCertList({
    version: asn1.Version.v2,
    signature: signatureAlgorithm,
    issuer: AsnConvert.parse(issuer.name.toArrayBuffer(), asn1.Name),
    thisUpdate: new asn1.Time(new Date(validity.now - CLOCK_MARGIN_MS)),
    nextUpdate: new asn1.Time(new Date(validity.now + validity.lifetimeMs)),
    crlExtensions: [crlNumber, AsnConvert.parse(issuer.authorityKeyExtension.rawData, asn1.Extension)],
  })
  const signed = AsnSerializer.toASN(withoutEntries) as Sequence
  // The entries stand before the extensions, which are the last field.
  if (content.revoked.length > 0) signed.valueBlock.value.splice(-1, 0, await encodeEntries(content.revoked))

  const signature = new BitString({ valueHex: await subtle.sign(algorithm, issuer.webKey, signed.toBER()) })
  const crl = new Sequence({ value: [signed, AsnSerializer.toASN(signatureAlgorithm), signature] })
  return toPem('X509 CRL', Buffer.from(crl.toBER()))
}
