import fc from 'fast-check'
import t from 'tap'
import { forAll } from '#test/properties'
import { expandAddresses } from './address-ranges.ts'

t.test('ranges and lists come back as "ip" writes them', async (t) => {
  t.same(expandAddresses(['192.0.2.254-192.0.3.0, ::ffff:192.0.2.1', '[2001:DB8::FFFF]-2001:db8:0::1:0']), [
    ...['192.0.2.254', '192.0.2.255', '192.0.3.0', '192.0.2.1'],
    ...['2001:db8::ffff', '2001:db8::1:0'],
  ])
})

t.test('what is no list of distinct addresses is refused', async (t) => {
  const refusals = {
    '192.0.2.1-9': /"9" is not an IP address/,
    '192.0.2.0/24': /is not an IP address/,
    'fe80::1%eth0': /is not an IP address/,
    '192.0.2.9-192.0.2.1': /not a rising range/,
    '0.0.0.1-::2': /not a rising range/,
    '::1-ffff::': /not a rising range/,
    '192.0.2.1-192.0.2.5,192.0.2.3': /192.0.2.3 is given twice/,
    '10.0.0.0-10.0.11.0,10.1.0.0-10.1.11.0': /can have 4000 partitions/,
  }
  for (const [text, message] of Object.entries(refusals)) t.throws(() => expandAddresses([text]), { message }, text)
})

const dotted = (number) => [24, 16, 8, 0].map((shift) => (number >>> shift) & 255).join('.')

t.test('any range', (t) =>
  forAll(t, 'holds each address between its ends', [fc.nat(2 ** 31), fc.nat(500)], (first, more) => {
    const expected = Array.from({ length: more + 1 }, (_unused, index) => dotted(first + index))
    return `${expandAddresses([`${dotted(first)}-${dotted(first + more)}`])}` === `${expected}`
  }),
)
