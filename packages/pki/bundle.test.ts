import { createPrivateKey } from 'node:crypto'
import fc from 'fast-check'
import t from 'tap'
import { UserError } from '#runtime/errors'
import { DAY } from '#runtime/time'
import { makeChain } from '#test/certificates'
import { forAll } from '#test/properties'
import { scratch } from '#test/scratch'
import { readBundle } from './bundle.ts'
import { createRequest } from './requests.ts'

const { root, intermediate, leaf } = await makeChain(scratch(t), 'site.test', 'rsa')
const now = Date.now()
const read = (text, at = now) => readBundle(Buffer.from(text), at).pem
const clean = leaf.cert + intermediate.cert + root.cert + leaf.key

t.test('a bundle reads the same however it was put together and saved', async (t) => {
  const traditionalKey = createPrivateKey(leaf.key).export({ type: 'pkcs1', format: 'pem' })
  const save = fc.constantFrom(
    (text) => Buffer.from(text),
    (text) => Buffer.from(text.trim()),
    (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`),
    (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
    (text) => Buffer.from(text.replaceAll('\n', '')),
    (text) => Buffer.from(`Bag Attributes: café\n${text.replaceAll('\n', '\n  ')}`, 'latin1'),
  )
  const files = fc
    .constantFrom(leaf.key, traditionalKey)
    .chain((key) => fc.shuffledSubarray([key, leaf.cert, leaf.cert, intermediate.cert, root.cert], { minLength: 5 }))
  await forAll(
    t,
    'any order, line ends and encoding',
    [files, fc.array(save, { minLength: 5, maxLength: 5 })],
    (texts, savers) => {
      return read(Buffer.concat(texts.map((text, index) => savers[index](text)))) === clean
    },
    60,
  )
})

t.test("a refusal starts with upstream's words and names the cause", async (t) => {
  const encrypted = (type) =>
    createPrivateKey(leaf.key).export({ type, format: 'pem', cipher: 'aes-128-cbc', passphrase: 'secret' })
  const request = await createRequest(leaf.key, { name: 'site.test' })
  t.throws(() => read(''), { status: 422, message: /^Certificate incorrect: the upload holds no PEM certificate/ })
  t.throws(() => read(request + leaf.key), /^Certificate incorrect: this is a signing request/)
  t.throws(() => read(leaf.cert), /^Key incorrect: the upload holds no PEM private key/)
  for (const type of ['pkcs1', 'pkcs8'])
    t.throws(() => read(leaf.cert + encrypted(type)), /^Key incorrect: .* passphrase/)
  t.throws(() => read(leaf.cert + root.key), /^Key and certificate do not match/)
  t.throws(() => read(clean, now + 31 * DAY), /^Certificate expired/)
  t.throws(() => read(clean, now - DAY), /^Certificate not valid yet/)
  t.throws(() => read(clean.repeat(9)), /the limit is 32/)
})

t.test('damage gives a refusal or a usable bundle, never a fault', async (t) => {
  await forAll(
    t,
    'one changed character',
    [fc.nat(clean.length - 1), fc.constantFrom('A', 'z', '/', '-', '')],
    (at, character) => {
      try {
        const bundle = read(clean.slice(0, at) + character + clean.slice(at + 1))
        return read(bundle) === bundle
      } catch (error) {
        return error instanceof UserError
      }
    },
  )
})
