import fc from 'fast-check'
import t from 'tap'
import { PARSERS } from '#test/parsers'
import { damageTo, forAll, hostileText } from '#test/properties'

const RUNS = Number(process.env.RUNS ?? 300)

/** Also one that was given a message for users on its way out. */
const isFault = (error) =>
  error instanceof Error && (error instanceof TypeError || error instanceof RangeError || isFault(error.cause))

function mutationsOf(sample) {
  const place = fc.nat(sample.length)
  const ownPiece = fc.tuple(place, fc.nat(12)).map(([at, length]) => sample.slice(at, at + length))
  const pumped = ownPiece.map((piece) => piece.repeat(3000))
  const edits = fc.array(fc.tuple(place, fc.nat(8), fc.oneof(ownPiece, ownPiece, hostileText, pumped)), {
    maxLength: 3,
  })
  const apply = (text, [at, dropped, added]) => text.slice(0, at) + added + text.slice(at + dropped)
  return fc.oneof(
    damageTo(Buffer.from(sample)).map(String),
    edits.map((all) => all.reduce(apply, sample)),
  )
}

for (const [name, [parse, sample]] of Object.entries(PARSERS)) {
  t.test(name, async (t) => {
    t.ok(parse(sample), 'its sample is accepted')
    function check(text) {
      try {
        parse(text)
      } catch (error) {
        if (isFault(error)) throw error
      }
    }
    await forAll(t, 'a damaged one is accepted or refused, and meets no fault', [mutationsOf(sample)], check, RUNS)
  })
}
