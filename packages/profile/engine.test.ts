import { existsSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { output } from '#test/processes'
import { forAll, hostileText } from '#test/properties'
import { scratch, writeFiles } from '#test/scratch'
import { runProfile } from './engine.ts'
import { recipes } from './recipes/index.ts'

/** Profiles are written with "§" for "$", which JavaScript would take for its own. */
function workbench(t, files, link?) {
  const directory = scratch(t)
  const write = (more) =>
    writeFiles(
      directory,
      Object.fromEntries(Object.entries(more).map(([name, text]) => [name, text.replaceAll('§', '$')])),
    )
  write(files)
  return {
    directory,
    write,
    read: (name) => readFileSync(join(directory, name), 'utf8'),
    run: (parameters = {}) => {
      const given = new Map([
        ['buildout', { directory }],
        ['slap-parameter', parameters],
      ])
      return runProfile(join(directory, 'main.cfg'), { directory, recipes, given, link })
    },
  }
}

const SHOW = '[buildout]\nparts = show\n[show]\nrecipe = slapstack:json-file\noutput = shown.json\n'

t.test('extends, macros, += and -=, and references', async (t) => {
  const bench = workbench(t, {
    'stack/base.cfg': `${SHOW}list = a\n  b\nhere = §{:_profile_base_location_}\n[macro]\nwho = §{:_buildout_section_name_} §{:own}\nown = macro`,
    'one.cfg': '[buildout]\nextends = stack/base.cfg\n[show]\nlist += c',
    'two.cfg': '[buildout]\nextends = stack/base.cfg\n[show]\nlist += d',
    'main.cfg':
      '[buildout]\nextends = one.cfg two.cfg\n[show]\n<= macro\nown = mine\nlist -= b\ndeferred = §§{a:b} §§ §HOME\nblock =\n  if x:\n# comment\n    y\n',
  })
  await bench.run()
  t.same(JSON.parse(bench.read('shown.json')), {
    list: 'a\nc\nd',
    here: join(bench.directory, 'stack'),
    who: 'show mine',
    own: 'mine',
    deferred: '$' + '{a:b} $$ $HOME',
    block: 'if x:\n  y',
  })
})

t.test('a second run changes nothing, and the files of a part that is gone are removed', async (t) => {
  const password = '[password]\nrecipe = slapos.cookbook:generate.password\n'
  const bench = workbench(t, { 'main.cfg': `${SHOW}secret = §{password:passwd}\n${password}` })
  const identity = () => statSync(join(bench.directory, 'shown.json'), { bigint: true }).ctimeNs
  await bench.run()
  const first = { identity: identity(), text: bench.read('shown.json') }
  await bench.run()
  t.equal(identity(), first.identity)

  bench.write({ 'main.cfg': '[buildout]\nparts = missing' })
  await t.rejects(bench.run())
  t.equal(identity(), first.identity, 'a failed run removes nothing')

  bench.write({ 'main.cfg': '[buildout]\nparts =' })
  await bench.run()
  t.notOk(existsSync(join(bench.directory, 'shown.json')))
  t.match(first.text, bench.read('parts/password'), 'a password outlives its part')
})

t.test('a parameter arrives as its exact text, also through a rendered profile', async (t) => {
  const bench = workbench(
    t,
    {
      'main.cfg': `[buildout]
parts = switch
[switch]
recipe = slapos.cookbook:switch-softwaretype
default = rendered:output
[rendered]
recipe = slapos.recipe.template:jinja2
url = inner.jinja2
output = §{buildout:directory}/inner.cfg
context = section parameters slap-parameter`,
      'inner.jinja2': `${SHOW}direct = <§{slap-parameter:text}>\nrendered = {{ dumps(parameters.get("text")) }}`,
    },
    { detail: { type: 'default' } },
  )
  await forAll(
    t,
    'any text',
    [hostileText],
    async (text) => {
      await bench.run({ text, recipe: 'not a recipe' })
      const { direct, rendered } = JSON.parse(bench.read('shown.json'))
      return direct === `<${text}>` && rendered === text
    },
    80,
  )
})

t.test('a wrapper passes its words on with no shell reading them', async (t) => {
  const wrapper = `recipe = slapos.cookbook:wrapper\nwrapper-path = bin/say\ncommand-line = printf %s| "a b" '§(id)' ; *`
  const bench = workbench(t, { 'main.cfg': `[buildout]\nparts = say\n[say]\n${wrapper}` })
  await bench.run()
  t.equal(await output(join(bench.directory, 'bin/say'), ['more']), 'a b|$(id)|;|*|more|')
})

t.test('a part that waits holds up only those that depend on it', async (t) => {
  const requested = []
  const request = async (title) => {
    requested.push(title)
    return { title, guid: title, connection: {} }
  }
  const child = (name) => `[${name}]\nrecipe = slapos.cookbook:request\nname = ${name}\nreturn = url\n`
  const profile = `${SHOW}url = §{a:connection-url}\n${child('a')}${child('b')}[buildout]\nparts += a b`
  const bench = workbench(t, { 'main.cfg': profile }, { detail: {}, request })
  t.same(await bench.run(), ['Waiting for a to publish url.', 'Waiting for b to publish url.'])
  t.same(requested, ['a', 'b'])
  t.notOk(existsSync(join(bench.directory, 'shown.json')))
})

t.test('an error names the file, the line and the cause', async (t) => {
  const cases = {
    [`${SHOW}x = §{nowhere:y}`]: 'line 6: there is no section [nowhere]',
    [`${SHOW}x = §{:y}`]: 'line 6: the section [show] has no option "y"',
    [`${SHOW}x = §{:y}\ny = §{:x}`]: 'references go in a circle: show:x, show:y, show:x',
    [`${SHOW}recipe = nonsense`]: 'line 6: [show]: the recipe nonsense is unknown',
    [`${SHOW}recipe = slapos.cookbook:wrapper`]: 'wrapper-path',
    [`${SHOW}<= show`]: 'line 6: "<=" goes in a circle',
    [`${SHOW}just words`]: 'line 6: expected "[section]" or "name = value"',
    [`${SHOW}recipe = slapos.recipe.build:download\nurl = main.cfg\nmd5sum = 00`]: 'and the profile expects 00',
    '[buildout]\nextends = main.cfg': 'line 2: "extends" goes in a circle',
    '[buildout]\nextends = absent.cfg': 'absent.cfg cannot be read',
  }
  for (const [profile, cause] of Object.entries(cases)) {
    const { message } = await workbench(t, { 'main.cfg': profile })
      .run()
      .catch((error) => error)
    t.match(message, /main\.cfg, line \d/)
    t.match(message, cause)
  }
})
