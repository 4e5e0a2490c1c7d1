import fc from 'fast-check'

/** Seeded, so that a failure repeats. Set SEED to explore. */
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

/** Text made of what is syntax somewhere, and of any printable Unicode. */
export const hostileText = fc.string({
  unit: fc.oneof(
    fc.constantFrom(...SYNTAX, '$' + '{buildout:directory}'),
    fc.string({ unit: 'grapheme', minLength: 1, maxLength: 1 }),
  ),
})
