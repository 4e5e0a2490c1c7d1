import t from 'tap'
import { output } from '#test/processes'
import { workbench } from '#test/workbench'

const CONTROLS = String.fromCharCode(...Array.from({ length: 31 }, (_, index) => index + 1), 127, 0x85)
const VALUES = [
  `  two\r\n\n  lines 'a' "b" $\{x} $\{a:b} $$ \\n \\ {{ 1 }} ${CONTROLS} é 🔑 \n`,
  '\n',
  '#!/bin/sh\necho "$HOME"\n',
  '!json 1',
  'a\0b',
]

const files = {
  'instance.cfg': `[buildout]
parts = inline file jinja json wrapper command child
[configuration]
recipe = slapos.cookbook:slapconfiguration
[inline]
recipe = slapos.recipe.template
inline = §{slap-parameter:secret}
output = inline
[file]
recipe = slapos.recipe.template
url = template.in
output = file
[jinja]
recipe = slapos.recipe.template:jinja2
inline = {{ parameters.secret }}
context = key parameters configuration:configuration
output = jinja
[json]
recipe = slapstack:json-file
secret = §{configuration:configuration.secret}
output = json
[wrapper]
recipe = slapos.cookbook:wrapper
wrapper-path = wrapper
command-line = sh -c 'printf %s "$SECRET"'
environment = SECRET=§{slap-parameter:in-environment}
[command]
recipe = plone.recipe.command
command = printf %s "§{slap-parameter:in-environment}" >command
[child]
recipe = slapos.cookbook:request
name = child
config-secret = §{slap-parameter:secret}
`,
  'template.in': '§{slap-parameter:secret}',
}

t.test('a value of any shape reaches files, programs and children unchanged', async (t) => {
  for (const secret of VALUES) {
    const bench = workbench(t, files)
    // No program's environment can hold a NUL.
    const withoutNul = secret.replace('\0', '')
    await bench.run({ secret, 'in-environment': withoutNul })
    for (const name of ['inline', 'file', 'jinja']) t.equal(bench.read(name), secret, name)
    t.equal(JSON.parse(bench.read('json')).secret, secret)
    t.equal(bench.requests[0].parameters.secret, secret)
    t.equal(await output(bench.path('wrapper'), []), withoutNul)
    t.equal(bench.read('command'), withoutNul)
  }
})
