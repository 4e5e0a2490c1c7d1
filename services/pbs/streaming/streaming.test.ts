import fc from 'fast-check'
import t from 'tap'
import { DAY, HOUR } from '#runtime/time'
import { forAll } from '#test/properties'
import { describeNearest, isInSpan, mergeSpans } from '#types/spans'
import { formatLsn, parseLsn, parseSegmentName, segmentName, startOfSegment } from '../postgres/segments.ts'
import { expiredBases } from './base-retention.ts'
import { decideRejoin, lineageAfterPromotion, requireSameOrLater } from './lineage.ts'

t.test('a database past the fork is rewound only if no commit can have been lost', async (t) => {
  const lineage = lineageAfterPromotion({ epoch: 2, lineage: [{ epoch: 1, end: 100 }] }, 200)
  const decide = (epoch, offset, completeSince) => decideRejoin({ epoch, offset }, { lineage }, completeSince)
  t.same(decide(2, 200, 3), { action: 'follow' })
  t.same(decide(2, 201, 2), { action: 'rewind', fork: 200 })
  t.same(decide(2, 201, 3), { action: 'set aside' })
  t.same(decide(1, 150, 0), { action: 'rewind', fork: 100 })
  t.same(decide(0, 0, 0), { action: 'set aside' })
  t.same(decideRejoin({ epoch: 2, offset: 1, system: 'a' }, { lineage, system: 'b' }, 0), { action: 'set aside' })
  t.throws(() => requireSameOrLater({ epoch: 2, system: 'a' }, { epoch: 2, system: 'b' }), /has lost its database/)
  t.same(lineageAfterPromotion({ epoch: 2, lineage: [{ epoch: 1, end: 100 }] }, 50)[0], { epoch: 1, end: 50 })
})

t.test("places in the log are written as PostgreSQL's own functions write them", async (t) => {
  t.equal(segmentName({ timeline: 10, start: parseLsn('1F/AB000028') }), '0000000A0000001F000000AB')
  await forAll(t, 'and are read back', [fc.maxSafeNat(), fc.integer({ min: 1, max: 1e6 })], (offset, timeline) => {
    const segment = parseSegmentName(segmentName({ timeline, start: offset }))
    return (
      parseLsn(formatLsn(offset)) === offset &&
      segment.timeline === timeline &&
      segment.start === startOfSegment(offset)
    )
  })
})

t.test('a base backup stays while a moment of the retention needs it', async (t) => {
  const daily = (days) => ({
    bases: Array.from({ length: days }, (_base, day) => ({ at: day * DAY })),
    until: (days - 1) * DAY + HOUR,
  })
  t.equal(expiredBases([daily(10)], { ageMs: 3 * DAY }).length, 6, 'the base of day 6 serves the hour after it')
  t.equal(expiredBases([daily(10)], { count: 3 }).length, 7)
  t.equal(
    expiredBases([{ ...daily(3), until: 200 * DAY }], { ageMs: 7 * DAY }).length,
    0,
    'a jump of the clock removes nothing',
  )
})

t.test('spans', async (t) => {
  const at = (second) => new Date(second * 1000).toISOString()
  const span = fc.tuple(fc.nat(50), fc.nat(10)).map(([from, length]) => ({ from: at(from), until: at(from + length) }))
  await forAll(t, 'merging keeps the moments', [fc.array(span), fc.nat(60)], (spans, second) => {
    const holders = (list) => list.filter((one) => isInSpan(at(second), one)).length
    return holders(mergeSpans(spans)) === Math.min(1, holders(spans))
  })
  const spans = [
    { from: at(30), until: at(40) },
    { from: at(10), until: at(20) },
  ]
  t.equal(
    describeNearest(at(25), spans),
    `It lies in a gap. The nearest moments that work are ${at(20)} and ${at(30)}.`,
  )
  t.equal(describeNearest(at(50), spans), `The latest moment that works is ${at(40)}.`)
})
