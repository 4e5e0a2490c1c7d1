import { createPrivateKey, createPublicKey, sign, verify, X509Certificate } from 'node:crypto'
import { createSecureContext, rootCertificates } from 'node:tls'
import { gzipSync } from 'node:zlib'
import { fromBER, Integer, Sequence } from 'asn1js'
import fc from 'fast-check'
import t from 'tap'
import { describeError, UserError } from '#runtime/errors'
import { DAY } from '#runtime/time'
import { convert, makeCertificate, makeChain } from '#test/certificates'
import { damageTo, forAll } from '#test/properties'
import { scratch } from '#test/scratch'
import { toPem } from '../pem.ts'
import { createRequest } from '../requests.ts'
import { readBundle } from './bundle.ts'
import { siteWarnings } from './warnings.ts'

const folder = scratch(t)
const { root, intermediate, leaf } = await makeChain(folder, 'site.test', 'rsa')
const ec = await makeCertificate(folder, 'ec', { issuer: intermediate, host: '*.site.test' })
const clean = leaf.cert + intermediate.cert + root.cert + leaf.key
const read = (files, { passphrase, now = Date.now() } = {}) =>
  readBundle({ files: [files].flat().map((file) => Buffer.from(file)), passphrase }, now)
const pemOf = async (...parameters) => (await read(...parameters)).pem
const refusalOf = (...parameters) => read(...parameters).then(() => 'accepted', describeError)
const der = ({ cert }) => new X509Certificate(cert).raw
const keyAs = ({ key }, type, format, options) => createPrivateKey(key).export({ type, format, ...options })
const openssl = (...parameters) => convert(folder, 'converted', ...parameters)

const SAVERS = [
  (text) => text,
  (text) => text.trim(),
  (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`,
  (text) => text.replaceAll('\n', '\r'),
  (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  (text) => Buffer.from(text, 'utf16le').swap16(),
  (text) => text.replaceAll('\n', ''),
  (text) => text.replaceAll('\n', ' '),
  (text) => Buffer.from(`Bag Attributes: café\n${text.replaceAll('\n', '\n  ')}`, 'latin1'),
  (text) =>
    `Dear customer, copy from -----BEGIN CERTIFICATE----- to -----END CERTIFICATE-----:\n${text.replaceAll('\n', '\n> ')}`,
  (text) => JSON.stringify({ text }).replaceAll('/', '\\/'),
  (text) => text.replaceAll('-----', '—–'),
]

t.test('a bundle reads the same however it was put together and saved', async (t) => {
  const crl = toPem('X509 CRL', Buffer.alloc(60, 1))
  const strays = [crl, toPem('EC PARAMETERS', Buffer.alloc(10)), await createRequest(leaf.key, { name: 'x' }), ec.cert]
  const files = fc
    .constantFrom(leaf.key, keyAs(leaf, 'pkcs1', 'pem'))
    .map((key) => [key, leaf.cert, leaf.cert, intermediate.cert, root.cert, ...strays])
    .chain((texts) => fc.shuffledSubarray(texts, { minLength: texts.length }))
  const savers = fc.array(fc.constantFrom(...SAVERS), { minLength: 9, maxLength: 9 })
  await forAll(t, 'any order, line ends and encoding', [files, savers, fc.boolean()], async (texts, save, joined) => {
    const saved = texts.map((text, index) => Buffer.from(save[index](text)))
    return (await pemOf(joined ? Buffer.concat(saved) : saved)) === clean
  })
  t.equal(await pemOf(new URLSearchParams({ bundle: clean }).toString()), clean, 'as a form')
  t.equal(await pemOf(clean + rootCertificates.join('\n')), clean, "with a system's list of roots")
})

t.test('DER, PKCS#7 and every form of key', async (t) => {
  const issuers = [der(root), der(intermediate)]
  for (const type of ['pkcs1', 'pkcs8'])
    t.equal(await pemOf([keyAs(leaf, type, 'der'), der(leaf), ...issuers]), clean, type)
  t.equal(
    await pemOf(Buffer.concat([...issuers, keyAs(leaf, 'pkcs8', 'der'), Buffer.from(leaf.cert)])),
    clean,
    'joined',
  )
  t.equal(await pemOf([leaf.key, der(leaf).toString('base64'), ...issuers]), clean, 'bare Base64')

  const certificates = [root, leaf, intermediate].flatMap(({ certFile }) => ['-certfile', certFile])
  for (const form of ['PEM', 'DER']) {
    t.equal(
      await pemOf([await openssl('crl2pkcs7', '-nocrl', ...certificates, '-outform', form), leaf.key]),
      clean,
      form,
    )
  }
  const trusted = await openssl('x509', '-in', root.certFile, '-text', '-addtrust', 'serverAuth')
  t.equal(await pemOf([trusted, intermediate.cert, leaf.cert, leaf.key]), clean, 'a trusted certificate')
  for (const format of ['pem', 'der']) t.equal(await pemOf([keyAs(ec, 'sec1', format), ec.cert]), ec.cert + ec.key)
  for (const type of ['ec-384', 'ed25519']) {
    const { cert, key } = await makeCertificate(folder, type, { type, host: 'a.test' })
    t.equal(await pemOf(key + cert), cert + key, type)
  }
})

t.test('encrypted keys open with their passphrase', async (t) => {
  const passphrase = 'pä$s "wörd"'
  for (const [type, format] of [
    ['pkcs1', 'pem'],
    ['pkcs8', 'pem'],
    ['pkcs8', 'der'],
  ]) {
    const key = keyAs(leaf, type, format, { cipher: 'aes-128-cbc', passphrase })
    const files = [leaf.cert, format === 'pem' ? Buffer.from(key.replaceAll('\n', '\r\n'), 'utf16le') : key]
    t.equal(await pemOf(files, { passphrase }), leaf.cert + leaf.key, `${type} in ${format}`)
    t.match(await refusalOf(files), /^Key incorrect: the private key is protected by a passphrase.*openssl pkey/)
  }
})

t.test('a key that asks for endless rounds is given up on', async (t) => {
  function withEndlessRounds(element) {
    if (element instanceof Sequence) return new Sequence({ value: element.valueBlock.value.map(withEndlessRounds) })
    return element instanceof Integer ? new Integer({ value: 2 ** 31 - 1 }) : element
  }
  const key = keyAs(ec, 'pkcs8', 'der', { cipher: 'aes-128-cbc', passphrase: 'x' })
  t.match(
    await refusalOf([ec.cert, withEndlessRounds(fromBER(key).result).toBER()], { passphrase: 'x' }),
    /^Key incorrect/,
  )
})

t.test("a refusal starts with upstream's words, and names the cause and a command", async (t) => {
  const unfit = (type) => makeCertificate(folder, type, { type, host: 'a.test' }).then(({ cert, key }) => cert + key)
  const keys = await Promise.all(['a', 'b', 'c', 'd'].map((name) => makeCertificate(folder, name)))
  const cases = [
    [' \r\n', /^Certificate incorrect: the upload is empty.*--data-binary @/],
    ['bundle.pem', /^Certificate incorrect: the upload is a file's name.*"@"/],
    [leaf.key, /^Certificate incorrect: the upload holds no certificate.*"cat /],
    [
      (await createRequest(leaf.key, { name: 'x' })) + leaf.key,
      /^Certificate incorrect: this is a signing request.*"cat /,
    ],
    [gzipSync(clean), /^Certificate incorrect: the upload is compressed.*gunzip/],
    [leaf.key + leaf.cert + intermediate.cert.slice(0, 200), /^Certificate incorrect: .* cut off.*openssl x509/],
    [leaf.cert + leaf.key.slice(0, 900), /^Key incorrect: .* cut off.*openssl pkey/],
    [[der(leaf).fill(1, der(leaf).length - 4), intermediate.cert, leaf.key], /^Certificate incorrect: .* damaged/],
    [
      [await openssl('req', '-x509', '-sha1', '-key', leaf.keyFile, '-subj', '/CN=old'), leaf.key],
      /^Certificate incorrect: .* SHA-1/,
    ],
    [leaf.cert, /^Key incorrect: the upload holds no private key.*"cat /],
    [leaf.cert + ec.key, /^Key and certificate do not match.*openssl pkey -pubout/],
    [await unfit('small-rsa'), /^Key incorrect: it is an RSA key of 1024 bits.*openssl req/],
    [await unfit('odd-curve'), /^Key incorrect: it is a key on the curve secp256k1/],
    [clean + keys.map(({ key }) => key).join(''), /^Certificate incorrect: the upload holds more than 4 keys/],
  ]
  for (const [upload, expected] of cases) t.match(await refusalOf(upload), expected)
  t.match(
    await refusalOf(clean, { now: Date.now() + 91 * DAY }),
    /^Certificate expired: it ended on 20\d\d-.*openssl x509/,
  )
  t.match(await refusalOf(clean, { now: Date.now() - DAY }), /^Certificate not valid yet: it starts on 20/)
})

t.test('an upload of countless tiny structures is refused', async (t) => {
  const tiny = Buffer.alloc(100_000, '3000', 'hex')
  const tooMany = /^Certificate incorrect: the upload holds more than 200 certificates/
  t.match(await refusalOf([clean, tiny]), tooMany, 'side by side')
  t.match(await refusalOf([clean, Buffer.concat([Buffer.from('3080', 'hex'), tiny])]), tooMany, 'in one sequence')
  t.match(await refusalOf(Buffer.alloc(100_000, '3080', 'hex')), /^Certificate incorrect: .* no certificate/, 'nested')
})

t.test('a missing intermediate, other names and a near end earn warnings', async (t) => {
  const advice = async (files, names = [], days = 0) => siteWarnings(await read(files), names, Date.now() + days * DAY)
  t.same(await advice(clean, ['site.test']), [])
  t.same(await advice([leaf.cert, leaf.key, intermediate.cert]), [], 'a root may be left out')
  t.match(await advice([leaf.cert, leaf.key, root.cert]), [
    /^The intermediate certificate "CN=intermediate" is missing/,
  ])
  const extensions = ['authorityInfoAccess=caIssuers;URI:http://ca.test/upper.cer']
  const lower = await makeCertificate(folder, 'lower', { issuer: intermediate, extensions, days: 1 })
  const deep = await makeCertificate(folder, 'deep', { issuer: lower, host: 'a.test' })
  t.match(await advice([deep.cert, deep.key, lower.cert]), [/is missing.*Fetch it from http:\/\/ca.test\/upper.cer/])
  const later = await read([deep.cert, deep.key, lower.cert, intermediate.cert], { now: Date.now() + 2 * DAY })
  t.match(later.warnings, [/"CN=lower" expired on/])

  const wildcard = [ec.cert, ec.key, intermediate.cert]
  t.same(await advice(wildcard, ['a.site.test', '*.site.test']), [])
  t.match(await advice(wildcard, ['site.test', 'a.b.site.test']), [
    /does not cover site.test, a.b.site.test: it is for \*/,
  ])
  t.same(await advice(clean, [], 68), [])
  t.match(await advice(clean, [], 70), [/^The certificate expires on 20/])
  t.match(await advice(clean, [], 91), [/^The certificate expired on 20/])
})

t.test('a key that browsers cannot use earns a warning', async (t) => {
  async function warningsOf(type, issuerType) {
    const issuer = await makeCertificate(folder, 'kind-issuer', { type: issuerType })
    const { cert, key } = await makeCertificate(folder, 'kind', { type, issuer, host: 'a.test' })
    return (await read([cert, key, issuer.cert])).warnings.join()
  }
  t.match(await warningsOf('ec-521', 'ec'), /has a key on P-521, so Chromium/)
  t.match(await warningsOf('ed25519', 'ec'), /has an Ed25519 key, so Chromium/)
  t.match(await warningsOf('ec', 'ed25519'), /^An issuer of the certificate has an EdDSA key/)
  t.equal(await warningsOf('ec-384', 'ec-521'), '')
})

async function isRefusedOrWhole(files, pair) {
  let pem: string
  try {
    pem = await pemOf(files)
  } catch (error) {
    if (error instanceof UserError && /^(Certificate|Key) /.test(error.message)) return true
    throw error
  }
  createSecureContext({ cert: pem, key: pem })
  const isSameKey =
    createPrivateKey(pem).export({ format: 'jwk' }).qi === createPrivateKey(pair.key).export({ format: 'jwk' }).qi
  return (
    isSameKey &&
    verify('sha256', pem, createPublicKey(pair.cert), sign('sha256', pem, pem)) &&
    (await pemOf(pem)) === pem
  )
}

t.test('damage gives a refusal or a working bundle, never a fault', async (t) => {
  await forAll(t, 'in PEM', [damageTo(Buffer.from(clean))], (file) => isRefusedOrWhole(file, leaf), 400)
  for (const pair of [leaf, ec]) {
    const key = keyAs(pair, 'pkcs8', 'der')
    await forAll(t, 'in a key', [damageTo(key)], (file) => isRefusedOrWhole([file, pair.cert], pair), 400)
    const rest = [pair.key, intermediate.cert]
    await forAll(t, 'in a leaf', [damageTo(der(pair))], (file) => isRefusedOrWhole([file, ...rest], pair), 400)
  }
  const pieces = fc.constantFrom(
    '-----BEGIN CERTIFICATE-----',
    '-----END CERTIFICATE-----',
    'M',
    '0',
    '\x82',
    '-',
    ' ',
    'A'.repeat(40),
    '%',
    'BEGIN+A',
  )
  const noise = fc.oneof(
    fc.uint8Array(),
    fc.array(pieces).map((list) => Buffer.from(list.join(''), 'latin1')),
  )
  await forAll(t, 'noise', [noise], (file) => isRefusedOrWhole(file, leaf))
  await forAll(
    t,
    'one piece up to the limit',
    [pieces],
    (piece) => isRefusedOrWhole(piece.repeat(500_000 / piece.length), leaf),
    30,
  )
})
