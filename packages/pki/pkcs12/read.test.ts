import { createPrivateKey } from 'node:crypto'
import t from 'tap'
import { convert, makeCertificate } from '#test/certificates'
import { damageTo, forAll } from '#test/properties'
import { scratch } from '#test/scratch'
import { readPkcs12 } from './read.ts'

const folder = scratch(t)
const site = await makeCertificate(folder, 'site', { host: 'site.test' })
const pair = ['-in', site.certFile, '-inkey', site.keyFile]
const exported = (password, ...options) =>
  convert(folder, 'site.pfx', 'pkcs12', '-export', ...pair, '-passout', `pass:${password}`, ...options)
const opened = { pem: site.cert + createPrivateKey(site.key).export({ type: 'pkcs8', format: 'pem' }) }

t.test('the usual algorithms need no help from openssl', async (t) => {
  for (const options of [
    [],
    ['-legacy'],
    ['-nomac', '-certpbe', 'AES-128-CBC'],
    ['-legacy', '-nomac', '-certpbe', 'PBE-SHA1-3DES'],
    ['-macalg', 'sha512', '-nomaciter'],
  ]) {
    for (const password of ['', 'pä$s "密码" 🔑']) {
      const file = await exported(password, ...options)
      t.same(readPkcs12(file, password), opened, `${options.join(' ')} with the password '${password}'`)
      t.same(readPkcs12(file, 'other'), { failure: 'wrong-password' })
    }
  }
})

t.test('a password is also tried as OpenSSL 1.0 encoded it', async (t) => {
  const file = await exported(Buffer.from('sésame').toString('latin1'), '-legacy')
  t.same(readPkcs12(file, 'sésame'), opened)
})

t.test('a damaged file with a MAC never gives other content', async (t) => {
  for (const options of [[], ['-legacy']]) {
    const file = await exported('secret', '-iter', '2', ...options)
    const isRefusedOrWhole = (damaged) => [undefined, opened.pem].includes(readPkcs12(damaged, 'secret').pem)
    await forAll(t, options[0] ?? 'modern', [damageTo(file)], isRefusedOrWhole, 300)
  }
})
