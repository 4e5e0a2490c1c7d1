import fc from 'fast-check'

/** Checks a property with a fixed seed, so that a failure repeats. Set SEED to try other inputs. */
export async function forAll(t, name, arbitraries, check, numRuns = 200) {
  const seed = Number(process.env.SEED ?? 1)
  await t.resolves(
    fc.assert(
      fc.asyncProperty(...arbitraries, async (...values) => check(...values)),
      { seed, numRuns },
    ),
    name,
  )
}

const SYNTAX = [
  '$',
  '{',
  '}',
  '$(id)',
  '`',
  '"',
  "'",
  '\\',
  '\n',
  '\r',
  '[buildout]',
  '%',
  '&lt;',
  '<',
  '&',
  '#',
  ';',
  ' ',
  '/',
  '..',
  '{{',
  '\u2028',
]

/** Generates text from the special characters of several syntaxes, and from any printable Unicode. */
export const hostileText = fc.string({
  unit: fc.oneof(
    fc.constantFrom(...SYNTAX, '$' + '{buildout:directory}'),
    fc.string({ unit: 'grapheme', minLength: 1, maxLength: 1 }),
  ),
})

/** Generates copies of `original` with a flipped bit or a few changed bytes. */
export function damageTo(original) {
  const edit = fc.tuple(fc.nat(original.length - 1), fc.nat(3), fc.uint8Array({ maxLength: 3 }))
  const apply = (bytes, [at, dropped, added]) =>
    Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + dropped)])
  const flip = fc
    .tuple(fc.nat(original.length - 1), fc.nat(7))
    .map(([at, bit]) => [[at, 1, [original[at] ^ (1 << bit)]]])
  return fc
    .oneof(flip, flip, fc.array(edit, { minLength: 1, maxLength: 3 }))
    .map((edits) => edits.map(([at, dropped, added]) => [at, dropped, Buffer.from(added)]).reduce(apply, original))
}
