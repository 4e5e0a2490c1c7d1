import fc from 'fast-check'
import t from 'tap'
import { pythonText, Tuple } from '#runtime/formats/python'
import { output, peer } from '#test/processes'
import { hostileText } from '#test/properties'
import { marshal, unmarshal } from './marshal.ts'

const STOCK_ROUND_TRIP = `
import json, sys
from slapos.util import dumps, loads
values = [loads(xml.encode()) for xml in json.load(sys.stdin)]
print(json.dumps([[dumps(value).decode(), str(value)] for value in values]))`

const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(fc.constant(null), fc.boolean(), fc.bigInt(), fc.double(), hostileText),
    fc.array(tie('value'), { maxLength: 3 }),
    fc.array(tie('value'), { maxLength: 3 }).map((items) => new Tuple(items)),
    fc.tuple(hostileText, tie('value')).map((entry) => new Map([entry])),
  ),
}))

t.test('the stock client reads what we write, and we read what it writes', async (t) => {
  const values = fc.sample(value, { seed: 1, numRuns: 400 })
  const answers = JSON.parse(
    await output(peer('python'), ['-c', STOCK_ROUND_TRIP], { input: JSON.stringify(values.map(marshal)) }),
  )
  t.same(
    answers.map(([xml]) => marshal(unmarshal(xml))),
    values.map(marshal),
  )
  // Python's tables may be older than ours, and it escapes the characters that it does not know.
  const plain = (_text, index) => !/[^\0-\u04ff\u2028]/.test(pythonText(values[index]))
  t.same(values.map(pythonText).filter(plain), answers.map(([, text]) => text).filter(plain))
})

t.test('references are followed, within limits', async (t) => {
  const read = (xml) => unmarshal(`<marshal>${xml}</marshal>`)
  t.same(read('<list><list id="a"><int>1</int></list><reference id="a"/></list>'), [[1n], [1n]])
  t.throws(() => read('<list id="a"><reference id="a"/></list>'), /too large a value/)
  const doubling = Array.from(
    { length: 40 },
    (_unused, n) => `<list id="${n + 1}">${`<reference id="${n}"/>`.repeat(2)}</list>`,
  )
  t.throws(() => read(`<list><list id="0"/>${doubling.join('')}</list>`), /too large a value/)
  for (const xml of [
    '',
    '<int>x</int>',
    '<object/>',
    '<dictionary><none/></dictionary>',
    '<reference id="b"/>',
    '<list>',
  ]) {
    t.throws(() => read(xml), { code: 'BAD_XML' })
  }
})
