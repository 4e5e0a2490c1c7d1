import { existsSync, readdirSync, statSync } from 'node:fs'
import t from 'tap'
import { SHOW, workbench } from '#test/workbench'

t.test('extends, macros, conditions, dependencies and references', async (t) => {
  const bench = workbench(t, {
    'stack/base.cfg': `${SHOW}list = a\n  b\nhere = §{:_profile_base_location_}\n[macro]\nwho = §{:_buildout_section_name_} §{:own}\nown = macro`,
    'instance.cfg': `[buildout]
extends = stack/base.cfg
[show]
<= macro
=> first
own = mine
list -= b
list += c
deferred = §§{a:b} §§ §HOME
[show:linux and sys.version_info >= (3,)]
system = linux
[show:windows]
system = windows
[first]
recipe = slapos.cookbook:mkdirectory
made = made`,
  })
  await bench.run()
  t.strictSame(bench.shown(), {
    list: 'a\nc',
    here: bench.path('stack'),
    who: 'show mine',
    own: 'mine',
    deferred: '$' + '{a:b} $$ $HOME',
    system: 'linux',
  })
  t.same(bench.log, ['Installing first.', 'Installing show.'])
  t.equal(bench.certified, 0, 'an instance gets a key only if its profile asks for one')
})

t.test('parts are installed, updated and uninstalled by their recorded options', async (t) => {
  const profile = `[buildout]
parts = §{slap-parameter:parts}
[slap-parameter]
parts = work
flavour = plain
fail = false
[work]
recipe = plone.recipe.command
stop-on-error = true
location = §{buildout:directory}/made
command = echo install >>history; mkdir made; touch made/§{slap-parameter:flavour}
update-command = echo update >>history; test ! -e broken
[other]
recipe = slapos.recipe.template
inline = text
output = other`
  const bench = workbench(t, { 'instance.cfg': profile })
  const history = () => bench.read('history').trim().split('\n').join(' ')
  await bench.run()
  await bench.run()
  t.equal(history(), 'install update')

  bench.write({ broken: '' })
  await t.rejects(bench.run(), /line 8: \[work\]: its update-command exited with status 1/)
  await t.rejects(bench.run())
  t.same(
    [history(), readdirSync(bench.path('made'))],
    ['install update update update', ['plain']],
    'a failure costs nothing',
  )

  await bench.run({ flavour: 'sweet' })
  t.same(readdirSync(bench.path('made')), ['sweet'])
  await t.rejects(bench.run({ parts: 'missing' }))
  t.ok(existsSync(bench.path('made')), 'a failed run uninstalls nothing')
  await bench.run({ parts: 'other' })
  t.same([existsSync(bench.path('made')), bench.log], [false, ['Installing other.', 'Uninstalled work.']])
})

t.test('a second run changes no file, and a password outlives its part', async (t) => {
  const bench = workbench(t, {
    'instance.cfg': `${SHOW}secret = §{password:passwd} §{port:port}
=> link cron
[password]
recipe = slapos.cookbook:generate.password
[port]
recipe = slapos.cookbook:free_port
ip = 127.0.0.1
[link]
recipe = slapos.cookbook:symbolic.link
target-directory = bin
link-binary = /bin/sh
[cron]
recipe = slapos.cookbook:cron.d
name = tick
time = daily
command = true`,
  })
  const stamps = () =>
    readdirSync(bench.directory, { recursive: true }).map((name) => [
      name,
      statSync(bench.path(name), { bigint: true }).ctimeNs,
    ])
  await bench.run()
  const [first, { secret }] = [stamps(), bench.shown()]
  await bench.run()
  t.same(stamps(), first)

  bench.write({ 'instance.cfg': '[buildout]\nparts =' })
  t.same((await bench.run()).executables, [])
  t.same([existsSync(bench.path('shown.json')), readdirSync(bench.path('bin'))], [false, []])
  t.match(secret, `${bench.read('parts/password')} `)
})

t.test('a part that waits holds up only those that depend on it', async (t) => {
  const child = (name) => `[${name}]\nrecipe = slapos.cookbook:request\nname = ${name}\nreturn = url\n`
  const profile = `${SHOW}url = §{a:connection-url}\n${child('a')}${child('b')}[buildout]\nparts += a b`
  const bench = workbench(t, { 'instance.cfg': profile })
  t.hasStrict(await bench.run(), {
    outcome: 'waiting',
    message: 'Waiting for a to publish url. Waiting for b to publish url.',
    publication: { children: undefined },
  })
  t.notOk(existsSync(bench.path('shown.json')))
})

t.test('an error names the file, the line and the nearest valid name', async (t) => {
  const doubling = Array.from({ length: 40 }, (_unused, n) => `v${n + 1} = §{:v${n}}§{:v${n}}`).join('\n')
  const jinja = `${SHOW}recipe = slapos.recipe.template:jinja2\n`
  const cases = {
    [`${SHOW}x = §{shwo:y}`]: 'line 6: there is no section [shwo]. Did you mean "show"?',
    [`${SHOW}x =\n  a\n  §{:outptu}`]: 'line 8: the section [show] has no option "outptu". Did you mean "output"?',
    [`${SHOW}x = §{slap-parameter:size}`]: 'line 6: the section [slap-parameter] has no option "size". Request it with',
    [`${SHOW}x = §{HOME}`]: 'line 6: "$' + '{HOME}" is not',
    [`${SHOW}x = §{:y}\ny = §{:x}`]: 'line 6: references go in a circle: show:x -> show:y -> show:x',
    [`${SHOW}=> a\n[a]\n=> show`]: 'line 8: references go in a circle',
    [`${SHOW}v0 = x\n${doubling}`]: 'grows past 64 MiB',
    [`${SHOW}recipe = slapos.cookbook:wraper`]:
      'line 6: [show]: the recipe slapos.cookbook:wraper is unknown. Did you mean "slapos.cookbook:wrapper"?',
    [`${SHOW}recipe = slapos.recipe.build`]: 'runs Python code',
    [`${SHOW}recipe = slapos.cookbook:wrapper\nwrapper_path = a`]:
      'line 7: [show] needs the option "wrapper-path". It has "wrapper_path"',
    [`${SHOW}recipe = slapos.recipe.template\nmode = rwx`]: 'line 7: [show]: "mode" must be an octal mode',
    [`${SHOW}<= show`]: 'line 6: "<=" goes in a circle',
    [`${SHOW}<= slap-conection`]: 'line 6: there is no section [slap-conection]',
    [`${SHOW}just words`]: 'line 6: expected "[section]" or "name = value"',
    [`${SHOW}[show:linx]`]: 'line 6: "linx" is not defined. Did you mean "linux"?',
    [`${SHOW}recipe = slapos.recipe.build:download\nurl = instance.cfg\nmd5sum = 00`]: 'and the profile expects 00',
    [`${jinja}context = raw name a\ninline =\n  a\n  {{ nmae }}`]:
      'line 10: "nmae" is not defined. Did you mean "name"?',
    [`${jinja}inline = {{ 1 | jion }}`]: 'line 7: the filter "jion" is unknown. Did you mean "join"?',
    [`${jinja}inline = {% macro m() %}{{ m() }}{% endmacro %}{{ m() }}`]: 'line 7: it is nested too deeply.',
    [`${jinja}inline = {% if 1 %}{% endfi %}`]:
      'line 7: the tag "endfi" is unknown, or cannot stand here. Did you mean "endif"?',
    [`${jinja}inline = a\ncontext =\n  raw a b\n  import c jsno`]:
      'line 10: the module jsno is not here. Did you mean "json"?',
    [`${SHOW}recipe = slapos.cookbook:cron.d\nname = a\ncommand = a\nfrequency = 61 * * * *`]:
      'is not a cron expression',
    '[buildout]\nextends = instance.cfg': 'line 2: "extends" goes in a circle',
    '[buildout]\nextends = absent.cfg': 'absent.cfg cannot be read',
  }
  for (const [profile, cause] of Object.entries(cases)) {
    const { message } = await workbench(t, { 'instance.cfg': profile })
      .run()
      .catch((error) => error)
    t.match(message, /instance\.cfg, line \d/)
    t.match(message, cause)
  }
})
