import fc from 'fast-check'
import t from 'tap'
import { output, peer } from '#test/processes'
import { parseProfile } from './syntax.ts'

const STOCK_PARSER = `
import io, json, sys
from zc.buildout.configparser import parse
print(json.dumps([parse(io.StringIO(text), 'profile') for text in json.load(sys.stdin)]))`

const words = fc.string({ unit: fc.constantFrom('a', 'é', ' ', '=', '#', ';', '[', ']', ':', '$'), maxLength: 8 })
const continuation = fc.oneof(
  fc.tuple(fc.constantFrom(' ', '  ', '     '), words).map((parts) => parts.join('')),
  fc.constantFrom('', '# comment', '; comment'),
)
const option = fc
  .tuple(
    fc.constantFrom('a', 'A', 'b-c', 'd.e', '-f'),
    fc.constantFrom('=', ' = ', '  ='),
    words,
    fc.array(continuation, { maxLength: 4 }),
  )
  .map(([name, sign, first, more]) => [name + sign + first, ...more].join('\n'))
const section = fc
  .tuple(fc.constantFrom('[one]', '[ two ]', '[three] # comment'), fc.array(option, { maxLength: 4 }))
  .map(([header, options]) => [header, ...options].join('\n'))

t.test('generated profiles are parsed as zc.buildout parses them', async (t) => {
  const profiles = fc.sample(
    fc.array(section, { maxLength: 4 }).map((sections) => `${sections.join('\n')}\n`),
    { seed: 1, numRuns: 500 },
  )
  const optionsOf = ({ assignments }) => Object.fromEntries(assignments.map(({ option, text }) => [option, text]))
  const ours = profiles.map((text) =>
    Object.fromEntries([...parseProfile(text, 'profile')].map(([name, section]) => [name, optionsOf(section)])),
  )
  t.strictSame(
    ours,
    JSON.parse(await output(peer('python'), ['-c', STOCK_PARSER], { input: JSON.stringify(profiles) })),
  )
})
