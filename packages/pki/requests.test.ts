import { sign, X509Certificate } from 'node:crypto'
import { BitString, fromBER } from 'asn1js'
import fc from 'fast-check'
import t from 'tap'
import { UserError } from '#runtime/errors'
import { DAY } from '#runtime/time'
import { makeRequest } from '#test/certificates'
import { output, peer } from '#test/processes'
import { damageTo, forAll, hostileText } from '#test/properties'
import { scratch } from '#test/scratch'
import { generateKey } from './keys.ts'
import { blockBytes, pemBlocks } from './pem.ts'
import { createRequest, readRequest } from './requests.ts'
import { createCaCertificate, issueCertificate, loadSigningCa } from './x509/certificates.ts'
import { describeIdentity } from './x509/identity.ts'

const folder = scratch(t)
const caKey = await generateKey('rsa')
const validity = { now: Date.now(), lifetimeMs: DAY }
const caCertificate = await createCaCertificate(caKey, 'test', validity)
const ca = await loadSigningCa(caKey, caCertificate)
const issue = async (request, given = validity) => (await issueCertificate(ca, request, given)).pem
const derOf = (pem) => blockBytes(pemBlocks(pem)[0])
const greedy = await makeRequest(folder, 'greedy', {
  type: 'ec',
  subject: '/C=FR/O=Société/CN=greedy/emailAddress=a@b.test',
  extensions: [
    'basicConstraints=critical,CA:TRUE',
    'keyUsage=digitalSignature,keyCertSign,cRLSign',
    'extendedKeyUsage=clientAuth,OCSPSigning,anyExtendedKeyUsage',
    'subjectAltName=DNS:a.test,IP:::1,IP:127.0.0.1,email:a@b.test,URI:urn:a,otherName:1.2.3;UTF8:x',
    'certificatePolicies=1.3.6.1.4.1.37476.9000.70.0.0',
    'nameConstraints=permitted;DNS:test',
  ],
})

t.test('a request gets its names and its harmless uses, and never the rights of a CA', async (t) => {
  const text = await output('openssl', ['x509', '-noout', '-text', '-nameopt', 'utf8'], {
    input: await issue(await readRequest(greedy.csr)),
  })
  t.match(text, /Subject: C=FR, O=Société, CN=greedy/)
  t.match(text, /critical\s+CA:FALSE.*critical\s+Digital Signature\n.*Usage: \s+TLS Web Client Authentication\n/s)
  t.match(text, 'DNS:a.test, IP Address:0:0:0:0:0:0:0:1, IP Address:127.0.0.1')
  t.notMatch(text, /Policies|Name Constraints/)
})

t.test('only an RSA key may encipher, whatever its request asks for', async (t) => {
  async function usageOf(type, asked) {
    const { csr } = await makeRequest(folder, 'usage', { type, extensions: asked ? [`keyUsage=${asked}`] : [] })
    const text = await output('openssl', ['x509', '-noout', '-ext', 'keyUsage'], {
      input: await issue(await readRequest(csr)),
    })
    return text.trim().split('\n')[1].trim()
  }
  t.equal(await usageOf('rsa'), 'Digital Signature, Key Encipherment')
  t.equal(await usageOf('ec'), 'Digital Signature')
  t.equal(await usageOf('ec', 'keyEncipherment'), 'Digital Signature')
  t.equal(await usageOf('ec', 'digitalSignature,dataEncipherment,keyAgreement'), 'Digital Signature, Key Agreement')
})

t.test('it reads as people save it, and a bad one is refused with its cause', async (t) => {
  for (const file of [
    derOf(greedy.csr),
    Buffer.from(`\ufeff${greedy.csr.replaceAll('\n', '\r\n')}`, 'utf16le'),
    greedy.csr.replaceAll('CERT', 'NEW CERT'),
  ]) {
    t.equal((await readRequest(file)).pem, greedy.csr)
  }
  await t.rejects(readRequest(caCertificate), /this is a certificate/)
  await t.rejects(readRequest(greedy.csr + greedy.csr), /there are several/)
  const { csr } = await makeRequest(folder, 'small', { type: 'small-rsa' })
  await t.rejects(readRequest(csr), /an RSA key of 1024 bits/)
})

t.test('a request that is deeply nested, or has countless parts, is refused as damaged', async (t) => {
  const manyParts = Buffer.concat([Buffer.from('3082ea60', 'hex'), Buffer.alloc(60_000, '3000', 'hex')])
  for (const file of [Buffer.alloc(60_000, '3080', 'hex'), manyParts]) {
    await t.rejects(readRequest(file), { code: 'BAD_CSR', message: /it is damaged/, cause: { message: /^Maximum/ } })
  }
})

t.test('what we write reads back, here and in OpenSSL', async (t) => {
  const hosts = fc.array(fc.oneof(fc.ipV4(), fc.ipV6(), fc.domain()), { maxLength: 30 })
  const now = fc.date({ min: new Date('2020'), max: new Date('2200'), noInvalidDate: true })
  await forAll(
    t,
    'any name, hosts and date',
    [hostileText, hosts, now],
    async (name, hosts, date) => {
      const request = await readRequest(await createRequest(greedy.key, { name, hosts }))
      const certificate = new X509Certificate(await issue(request, { now: date.getTime(), lifetimeMs: DAY }))
      const covers = (host) =>
        /[g-z]|^[^:]*[a-f][^:]*$/.test(host) ? certificate.checkHost(host) : certificate.checkIP(host)
      const startsInTime = Math.abs(Date.parse(certificate.validFrom) - date.getTime() + 600_000) < 1000
      return describeIdentity(request.identity).subject === `CN=${name}` && hosts.every(covers) && startsInTime
    },
    60,
  )
})

async function readOrRefuse(file) {
  try {
    return await readRequest(file)
  } catch (error) {
    if (error instanceof UserError) return undefined
    throw error
  }
}

const READ_WITH_CAUCASE = `
import json, sys
from caucase import utils
from cryptography import x509
pairs = json.load(sys.stdin)
for request, certificate in pairs:
  repr(utils.load_certificate_request(request.encode()).subject)
  certificate = x509.load_pem_x509_certificate(certificate.encode())
  repr(certificate.subject)
  assert not certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
  usage = certificate.extensions.get_extension_for_class(x509.KeyUsage).value
  assert not usage.key_cert_sign and not usage.crl_sign
print(len(pairs))`

t.test('damage is refused, and nothing that is accepted can break the stock tools', async (t) => {
  const original = derOf(greedy.csr)
  await forAll(
    t,
    'after signing',
    [damageTo(original)],
    async (file) => file.equals(original) || !(await readOrRefuse(file)),
    500,
  )

  const accepted = []
  const [signed, algorithm] = fromBER(original).result.valueBlock.value
  const body = Buffer.from(signed.valueBeforeDecodeView)
  function requestOf(data) {
    const signature = new BitString({ valueHex: sign('sha256', data, greedy.key) })
    const content = Buffer.concat([data, Buffer.from(algorithm.toBER()), Buffer.from(signature.toBER())])
    return Buffer.concat([Buffer.of(0x30, 0x82, content.length >> 8, content.length & 0xff), content])
  }
  await forAll(
    t,
    'before signing',
    [damageTo(body)],
    async (damaged) => {
      const request = await readOrRefuse(requestOf(damaged))
      if (request) accepted.push([request.pem, await issue(request)])
    },
    2000,
  )
  t.ok(accepted.length > 100)
  t.equal(
    Number(
      await output(peer('python'), ['-W', 'ignore', '-c', READ_WITH_CAUCASE], { input: JSON.stringify(accepted) }),
    ),
    accepted.length,
  )
})
