import { createPrivateKey, createPublicKey, X509Certificate } from 'node:crypto'
import fc from 'fast-check'
import t from 'tap'
import { UserError } from '#runtime/errors'
import { parseJsonBody } from '#runtime/http/bodies'
import { DAY } from '#runtime/time'
import { damageTo, forAll, hostileText } from '#test/properties'
import { unwrap, wrap } from './envelope.ts'
import { generateKey } from './keys.ts'
import { successorsIn } from './trust.ts'
import { createCaCertificate } from './x509/certificates.ts'

const [rsa, ec] = await Promise.all(['rsa', 'ec'].map(async (type) => createPrivateKey(await generateKey(type))))

t.test('an envelope opens with its text whole, and only for its own key', async (t) => {
  await forAll(
    t,
    'any text',
    [hostileText, fc.constantFrom([rsa, ec], [ec, rsa])],
    (text, [key, other]) => {
      const opened = unwrap(JSON.parse(JSON.stringify(wrap({ text: `12 ${text}` }, key))))
      return (
        opened.text('text') === `12 ${text}` &&
        opened.isSignedBy(createPublicKey(key)) &&
        !opened.isSignedBy(createPublicKey(other))
      )
    },
    60,
  )
  t.equal(unwrap(wrap({})).isSignedBy(createPublicKey(rsa)), false)
  t.throws(() => unwrap({ ...wrap({}, rsa), digest: 'md5' }), /its digest is none of/)
})

t.test('a serial keeps all its digits', async (t) => {
  const serialIn = (text) => unwrap({ payload: `{"serial": ${text}}`, digest: null }).serial('serial')
  await forAll(t, 'up to 159 bits', [fc.bigInt(1n, 2n ** 159n - 1n)], (serial) => serialIn(serial) === `${serial}`)
  for (const text of ['-1', '1e30', '1.5', '0', 'null', 2n ** 159n, '9'.repeat(10_000)])
    t.throws(() => serialIn(text), { code: 'BAD_ENVELOPE' })
})

t.test('damage is refused, or fails the signature', async (t) => {
  function isHarmless(read) {
    try {
      const opened = unwrap(read())
      return !opened.isSignedBy(createPublicKey(rsa)) || opened.text('text') === 'original'
    } catch (error) {
      return error instanceof UserError
    }
  }
  const original = Buffer.from(JSON.stringify(wrap({ text: 'original' }, rsa)))
  await forAll(t, 'damaged', [damageTo(original)], (bytes) => isHarmless(() => parseJsonBody(bytes)), 1000)
  const shaped = fc.record({
    payload: fc.oneof(fc.json(), fc.jsonValue()),
    digest: fc.constantFrom('sha512', null, 1),
    signature: fc.jsonValue(),
  })
  await forAll(t, 'any JSON', [fc.oneof(fc.jsonValue(), shaped)], (value) => isHarmless(() => value), 1000)
})

t.test('only unbroken links from a valid, trusted CA are followed', async (t) => {
  const now = Date.now()
  const [first, second, third, untrusted] = await Promise.all(
    [1, 2, 3, 4].map(async () => {
      const key = await generateKey()
      return { key: createPrivateKey(key), pem: await createCaCertificate(key, 'ca', { now, lifetimeMs: DAY }) }
    }),
  )
  const link = (old, next, signer = old) => wrap({ old_pem: old.pem, new_pem: next.pem }, signer.key)
  const follow = (chain, at = now) => successorsIn(chain, [new X509Certificate(first.pem)], at).map(String)
  t.same(follow([link(first, second), link(second, third)]), [second.pem, third.pem])
  t.same(follow([link(first, untrusted, untrusted), link(untrusted, third), link(second, third)]), [])
  t.same(follow([link(first, second)], now + 2 * DAY), [])
})
