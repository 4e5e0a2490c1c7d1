import { X509Certificate } from 'node:crypto'
import t from 'tap'
import { createSelfSignedCertificate } from '../certificates.ts'
import { generateKey } from '../keys.ts'
import { identityOfCertificate } from './certificates.ts'
import { describeIdentity } from './identity.ts'

t.test('OpenSSL finds each address in a certificate, however it was spelt', async (t) => {
  const hosts = ['192.0.2.1', '::1', '2001:DB8:0:0:1:0:0:1', '2001:db8::', '::ffff:192.0.2.2']
  const validity = { now: Date.now(), lifetimeMs: 1000 }
  const pem = await createSelfSignedCertificate(await generateKey(), { name: 'a', hosts }, validity)
  const certificate = new X509Certificate(pem)
  for (const host of hosts) t.ok(certificate.checkIP(host), host)
  const { names } = describeIdentity(identityOfCertificate(certificate))
  t.same(names, ['192.0.2.1', '::1', '2001:db8::1:0:0:1', '2001:db8::', '::ffff:c000:202'])
})
