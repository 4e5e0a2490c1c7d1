import { join } from 'node:path'
import fc from 'fast-check'
import t from 'tap'
import { output, peer } from '#test/processes'
import { scratch, writeProfiles } from '#test/scratch'
import { RawProfile } from './loader.ts'
import { readText } from './locations.ts'
import { Resolver } from './resolver.ts'

const READ_WITH_BUILDOUT = `
import json, sys
from zc.buildout.buildout import Buildout
from zc.buildout.configparser import ParsingError
def read(path):
  try:
    buildout = Buildout(path, [('buildout', 'log-level', 'ERROR')], use_user_defaults=False)
    return {name: dict(buildout[name]) for name in 'abcd' if name in buildout._raw}
  except ParsingError:
    return 'unread'
  except Exception:
    return 'error'
print(json.dumps([read(path) for path in json.load(sys.stdin)]))`

const NAMES = ['x', 'y', 'z.z']
const word = fc.constantFrom('one', 'two', 'a b', 'x = y', '#no', ';no', '[s]', 'é', '§', '§§', '§x', '{}', '"q"')
const reference = fc.constantFrom('§{a:x}', '§{a:y}', '§{:x}', '§{b:z.z}', '§{:_buildout_section_name_}')
const piece = fc.oneof({ weight: 5, arbitrary: word }, reference)
const valueLine = fc.array(piece, { maxLength: 2 }).map((pieces) => pieces.join(' '))
const gap = fc.constantFrom('', ' ', '  ', '\t')
const continuation = fc.oneof(
  {
    weight: 4,
    arbitrary: fc.tuple(fc.constantFrom(' ', '  ', '    ', '\t'), valueLine, gap).map((parts) => parts.join('')),
  },
  fc.constantFrom('', '# comment', '; comment'),
)

const option = (names, operators) =>
  fc
    .tuple(
      fc.constantFrom(...names),
      fc.constantFrom(...operators),
      gap,
      valueLine,
      fc.array(continuation, { maxLength: 3 }),
    )
    .map(([name, operator, space, first, rest]) => [`${name} ${operator}${space}${first}`, ...rest].join('\n'))

const edits = fc.array(option(NAMES, ['=', '=', '+=', '-=']), { maxLength: 3 })
const header = fc
  .tuple(fc.constantFrom('a', 'b'), fc.constantFrom('', '', '', ':linux', ':python2', ': python3 and not windows'))
  .map(([name, condition]) => `[${name}${condition}]`)
const section = fc
  .tuple(header, fc.constantFrom('', ' # note'), edits)
  .map(([head, note, lines]) => [head + note, ...lines])
const file = fc.array(section, { maxLength: 3 }).map((sections) => sections.flat().join('\n'))
const user = (name, ...macros) =>
  fc.tuple(fc.constantFrom(...macros), edits).map(([macro, lines]) => [`[${name}]`, `<= ${macro}`, ...lines].join('\n'))

const BASE = `[a]\nx = one\ny = two\n  three\nz.z =\n[b]\nx = b\ny =\n  one\n    two\nz.z = z\n`
const release = fc
  .tuple(
    file,
    file,
    file,
    user('c', 'a', 'b', 'a\n  b'),
    user('d', 'c', 'b\n  c'),
    fc.constantFrom('one.cfg sub/two.cfg', 'sub/two.cfg\n  one.cfg', 'one.cfg'),
  )
  .map(([one, two, main, c, d, order]) => ({
    'base.cfg': BASE,
    'one.cfg': `[buildout]\nextends = base.cfg\n${one}\n`,
    'sub/two.cfg': `[buildout]\nextends = ../base.cfg\n${two}\n`,
    'main.cfg': `[buildout]\nparts =\nextends = ${order}\n${main}\n${c}\n${d}\n`,
  }))

async function readWithOurs(location) {
  const predefined = new Map()
  const resolver = new Resolver(await RawProfile.load(location, readText, predefined), { predefined })
  const sections = {}
  for (const name of 'abcd') sections[name] = await resolver.section(name, { location, line: 1 })
  return sections
}

t.test('generated profiles have the values that zc.buildout gives them', async (t) => {
  const home = scratch(t, 'buildout-')
  const releases = fc.sample(release, { seed: Number(process.env.SEED ?? 1), numRuns: 400 })
  const paths = releases.map((files, index) => join(writeProfiles(join(home, `${index}`), files), 'main.cfg'))
  const theirs = JSON.parse(await output(peer('python'), ['-c', READ_WITH_BUILDOUT], { input: JSON.stringify(paths) }))
  const differences = []
  for (const [index, path] of paths.entries()) {
    // zc.buildout fails on a value of several lines in an ignored section that follows an empty section.
    if (theirs[index] === 'unread') continue
    const ours = await readWithOurs(path).catch(() => 'error')
    const sorted = (value) => JSON.stringify(value, ['a', 'b', 'c', 'd', ...NAMES])
    if (sorted(ours) !== sorted(theirs[index])) differences.push({ ...releases[index], ours, theirs: theirs[index] })
  }
  t.same(differences.slice(0, 1), [])
  const refused = theirs.filter((result) => typeof result === 'string').length
  t.ok(refused > 10 && refused < 250, 'both good profiles and circular ones were tried')
})
