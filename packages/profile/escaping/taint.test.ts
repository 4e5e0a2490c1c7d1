import { existsSync } from 'node:fs'
import fc from 'fast-check'
import t from 'tap'
import { output } from '#test/processes'
import { forAll, hostileText } from '#test/properties'
import { SHOW, workbench } from '#test/workbench'

const attack = fc.constantFrom(
  '\n[show]\nrecipe = x',
  '$(touch owned)',
  '`touch owned`',
  "'; touch owned; '",
  '!json 1',
)
const text = fc
  .array(fc.oneof(hostileText, attack), { minLength: 1, maxLength: 3 })
  .map((pieces) => pieces.join(''))
  .filter(Boolean)

t.test('a parameter arrives as its exact text, also through rendered profiles', async (t) => {
  const bench = workbench(t, {
    'instance.cfg': `[buildout]
parts = switch
[slap-configuration]
recipe = slapos.cookbook:slapconfiguration
[switch]
recipe = slapos.cookbook:switch-softwaretype
default = substituted:output
[rendered]
recipe = slapos.recipe.template:jinja2
url = inner.jinja2
output = §{buildout:directory}/inner.cfg.in
context =
  key parameters slap-configuration:configuration
  key text slap-parameter:text
  import json json
[substituted]
recipe = slapos.recipe.template
url = §{rendered:output}
output = §{buildout:directory}/inner.cfg`,
    'inner.jinja2': `${SHOW}direct = §§{slap-parameter:text}
first-pass = §{slap-parameter:text}
passed-down = §§{slap-configuration:configuration.text}
bare = {{ text }}
dumped = {{ dumps(parameters.get("text")) }}
nested = {{ dumps({'a': [text]}) }}
{% macro option(name, value) %}{{ '%s = %s' % (name, value) }}{% endmacro -%}
{{ option('by-macro', parameters['text']) }}
rejoined = {{ text.split('a') | join('a') | replace('b', 'b') }}
from-json = {{ json.loads(json.dumps(text)) }}
inline = §§{inline:output}
[inline]
recipe = slapos.recipe.template:jinja2
inline = §§{slap-parameter:text}
output = inline.txt`,
  })
  async function arrives(text) {
    await bench.run({ text, recipe: 'not a recipe' })
    const { nested, inline, ...others } = bench.shown()
    const all = [nested.a[0], bench.read(inline), ...Object.values(others)]
    return all.length === 10 && all.every((value) => value === text)
  }
  await forAll(t, 'any text', [text], arrives, 60)
})

t.test('a parameter is never run by a shell, however the script quotes it', async (t) => {
  const script = `
  printf '%s\\0' §{slap-parameter:text} "§{slap-parameter:text}" '§{slap-parameter:text}' # it's §{slap-parameter:text}
  printf '%s\\0' "§(printf '%s' §{slap-parameter:text}.)"
  cat <<END
  §{slap-parameter:text}
  END
  cat <<'END'
  §{slap-parameter:text}
  END`
  const bench = workbench(t, {
    'instance.cfg': `[buildout]
parts = script command word inner cron
[script]
recipe = slapos.recipe.template
output = bin/script
inline =
  #!/bin/sh${script}
[command]
recipe = plone.recipe.command
command =
  exec >command.out${script}
[word]
recipe = slapos.cookbook:wrapper
wrapper-path = bin/word
environment = TEXT=§{slap-parameter:text}
command-line = sh -c 'printf "%s\\0" "§TEXT" "§@"' sh §{slap-parameter:text} "a b" '§(id)' ; *
[inner]
recipe = slapos.cookbook:wrapper
wrapper-path = bin/inner
command-line = /bin/bash -ec "printf %s '§{slap-parameter:text}'"
[cron]
recipe = slapos.cookbook:cron.d
name = job
frequency = @daily
command = printf %s §{slap-parameter:text}`,
  })
  async function staysText(text) {
    await bench.run({ text })
    const printed = (name) => output(bench.path(name), [], { cwd: bench.directory })
    const byScript = `${text}\0${text}\0${text}\0${text}.\0${text}\n${text}\n`
    const pairs = [
      [await printed('bin/script'), byScript],
      [bench.read('command.out'), byScript],
      [await printed('bin/word'), `${text}\0${text}\0a b\0$(id)\0;\0*\0`],
      [await printed('bin/inner'), text],
      [await printed('parts/cron/command'), text],
    ]
    return pairs.every(([actual, expected]) => actual === expected) && !existsSync(bench.path('owned'))
  }
  await forAll(t, 'any text', [text], staysText, 40)
  await t.rejects(bench.run({ text: 'a\nEND\ntouch owned' }), /would end its here-document/)
})

t.test('a template sees the text as it is, and can be told to trust it', async (t) => {
  const bench = workbench(t, {
    'instance.cfg': `[buildout]
parts = show
[show]
recipe = slapos.recipe.template:jinja2
context = section given slap-parameter
output = §{slap-parameter:folder}/shown
inline = {{ [given.text == 'a b=c', ' b' in given.text, given.text.split(), {'a b=c': 1}[given.text], given['x y'] | int] }}
=> trusting
[trusting]
recipe = slapos.recipe.template:jinja2
context = section given slap-parameter
output = trusting
inline =
  #!/bin/sh
  printf '<%s>' {{ given.text | safe }} {{ given.text }}`,
  })
  const parameters = { text: 'a b=c', 'x y': ' 7 ', folder: 'a' }
  await bench.run(parameters)
  t.equal(bench.read('a/shown'), "[True, True, ['a', 'b=c'], 1, 7]")
  t.equal(await output(bench.path('trusting'), []), '<a><b=c><a b=c>')
  await t.rejects(bench.run({ ...parameters, folder: '../up' }), /a parameter makes the path "\.\.\/up\/shown" leave/)
})
