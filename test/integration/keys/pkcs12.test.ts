import { readFileSync, writeFileSync } from 'node:fs'
import { fromBER, Integer, OctetString } from 'asn1js'
import t from 'tap'
import { convert, makeCertificate, makeChain } from '#test/certificates'
import { TestKedifa } from '#test/keys'
import { eventually, output, peer } from '#test/processes'

const PASSWORD = 'pä ss-密码'
const kedifa = await TestKedifa.create(t)
const file = (name) => kedifa.ca.file(name)
const { home } = kedifa.ca
const { root, intermediate, leaf: rsa } = await makeChain(home, 'site.test', 'rsa')
const ec = await makeCertificate(home, 'ec', { issuer: intermediate, host: 'site.test' })
writeFileSync(file('issuers.crt'), root.cert + intermediate.cert)
const bundleOf = ({ cert, key }) => cert + intermediate.cert + root.cert + key

function exportWithOpenssl({ certFile, keyFile }, password, ...options) {
  const content = ['-in', certFile, '-inkey', keyFile, '-certfile', file('issuers.crt'), '-name', 'Mon site préféré']
  return convert(home, 'made.pfx', 'pkcs12', '-export', ...content, '-passout', `pass:${password}`, ...options)
}

/** Uploads a file to a new site. Returns the answer, and the bundle that KeDiFa then serves, if any. */
async function upload(content, password) {
  const site = await kedifa.newSite()
  writeFileSync(file('site.pfx'), content)
  const form = ['-F', `bundle=@${file('site.pfx')}`, '-F', `password=${password}`]
  const answer = await (password === undefined ? site.upload(content) : site.send(...form))
  const stored = await kedifa.asMember(`/${site.id}`)
  return { ...answer, stored: stored.status === 200 ? stored.text : undefined }
}

async function checkAccepted(t, title, content, password, pair) {
  t.same(await upload(content, password), { status: 201, text: '', stored: bundleOf(pair) }, title)
}

async function checkRefused(t, content, password, text) {
  const answer = await upload(content, password)
  t.match(answer, { status: 422, text })
  t.equal(answer.stored, undefined, 'nothing is stored')
}

t.test('the files of OpenSSL, modern and legacy', async (t) => {
  for (const [pair, ...options] of [
    [rsa],
    [ec],
    [rsa, '-legacy', '-CSP', 'Microsoft RSA SChannel Cryptographic Provider', '-keyex', '-LMK'],
    [ec, '-legacy'],
    [ec, '-nomac'],
    [ec, '-legacy', '-keypbe', 'PBE-SHA1-RC4-128'],
  ]) {
    const content = await exportWithOpenssl(pair, PASSWORD, ...options)
    await checkAccepted(t, options.join(' ') || 'modern', content, PASSWORD, pair)
  }
})

t.test('a file with no password can be the whole body, also in Base64', async (t) => {
  const content = await exportWithOpenssl(ec, '', '-legacy')
  await checkAccepted(t, 'an empty password', content, undefined, ec)
  await checkAccepted(t, 'an empty field', content, '', ec)
  await checkAccepted(t, 'Base64', content.toString('base64').replace(/.{64}/g, '$&\r\n'), undefined, ec)
  const plain = await exportWithOpenssl(rsa, '', '-nomac', '-keypbe', 'NONE', '-certpbe', 'NONE')
  await checkAccepted(t, 'no encryption', plain, undefined, rsa)
})

const EXPORT_WITH_PYTHON = `
import sys
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, pkcs12
key, certificate, issuers = pkcs12.load_key_and_certificates(open('made.pfx', 'rb').read(), b'secret')
encryption = BestAvailableEncryption(sys.argv[1].encode())
open('python.pfx', 'wb').write(pkcs12.serialize_key_and_certificates(b'site', key, certificate, issuers, encryption))`

t.test("the files of Python's cryptography", async (t) => {
  await exportWithOpenssl(ec, 'secret')
  await output(peer('python'), ['-c', EXPORT_WITH_PYTHON, PASSWORD], { cwd: home })
  await checkAccepted(t, 'Python', readFileSync(file('python.pfx')), PASSWORD, ec)
})

t.test('indefinite lengths and split strings, as Java and Firefox write them', async (t) => {
  const pfx = fromBER(await exportWithOpenssl(ec, PASSWORD), { parseEmbedded: false }).result
  const contentInfo = pfx.valueBlock.value[1]
  const wrapper = contentInfo.valueBlock.value[1]
  const content = wrapper.valueBlock.value[0].valueBlock.valueHexView
  const value = [content.slice(0, 1000), content.slice(1000)].map((valueHex) => new OctetString({ valueHex }))
  wrapper.valueBlock.value[0] = new OctetString({ value, isConstructed: true })
  for (const element of [pfx, contentInfo, wrapper]) element.lenBlock.isIndefiniteForm = true
  const ber = Buffer.from(pfx.toBER())
  t.equal(ber.toString('hex', 0, 2), '3080')
  await checkAccepted(t, 'BER', ber, PASSWORD, ec)
})

t.test('a wrong password, a missing one and a cut file are refused with their cause', async (t) => {
  const content = await exportWithOpenssl(rsa, PASSWORD)
  await checkRefused(t, content, undefined, /^Key incorrect: the PKCS#12 file is protected by a passphrase.*curl -F/)
  await checkRefused(t, content, 'not-the-password', /^Key incorrect: the passphrase is wrong.*Check the passphrase/)
  await checkRefused(t, content.subarray(0, 2000), PASSWORD, /^Key incorrect: the PKCS#12 file is damaged or cut off/)
  t.notMatch(kedifa.service.log, /密码|not-the-password/)
})

t.test('too many iterations or bags are refused', async (t) => {
  const endless = fromBER(await exportWithOpenssl(ec, PASSWORD)).result
  const macData = endless.valueBlock.value[2]
  macData.valueBlock.value[2] = new Integer({ value: 2 ** 31 - 1 })
  await checkRefused(t, Buffer.from(endless.toBER()), PASSWORD, /more than 5000000 iterations.*openssl pkcs12/)

  writeFileSync(file('many.crt'), root.cert.repeat(201))
  const crowded = await exportWithOpenssl(ec, PASSWORD, '-certfile', file('many.crt'))
  await checkRefused(t, crowded, PASSWORD, /more than 200 certificates/)
})

t.test('other sites are served while a slow file is decrypted', async (t) => {
  const [slow, other] = [await kedifa.newSite(), await kedifa.newSite()]
  writeFileSync(file('slow.pfx'), await exportWithOpenssl(ec, '', '-legacy', '-iter', '100000'))
  const children = () => readFileSync(`/proc/${kedifa.service.pid}/task/${kedifa.service.pid}/children`, 'utf8')
  const slowUpload = slow.send('-T', file('slow.pfx'))
  const reader = Number(await eventually(children))
  // A stopped reader stands for one that takes any time.
  process.kill(-reader, 'SIGSTOP')
  t.equal((await other.upload(bundleOf(rsa))).status, 201)
  process.kill(-reader, 'SIGCONT')
  t.equal((await slowUpload).status, 201)
})
