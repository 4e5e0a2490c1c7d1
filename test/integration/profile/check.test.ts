import { cpSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { checkout, program, run } from '#test/processes'
import { scratch, writeProfiles } from '#test/scratch'

async function check(...parameters) {
  const { status, stdout } = await run(process.execPath, [program, 'profile', 'check', ...parameters, '--json'])
  return { status, ...JSON.parse(stdout) }
}

t.test('a copy of hello works outside the checkout, and its parameters are checked', async (t) => {
  const folder = join(scratch(t), 'mine')
  cpSync(join(checkout, 'software', 'hello'), folder, { recursive: true })
  t.strictSame(await check(folder), { ...(await check('builtin:hello')), status: 0, errors: [], notes: [] })
  t.match(await check(folder, '--type=resilient', '--param=remove-backup-older-than=banana', '--param=failovr=x'), {
    status: 1,
    errors: [/"remove-backup-older-than" cannot be "banana".*such as 2W/],
    notes: ['Did you mean "failover"?'],
  })
})

t.test('a release that writes no instance.cfg is told to run its commands, unless it has', async (t) => {
  const folder = writeProfiles(scratch(t), { 'software.cfg': '[buildout]\nparts =' })
  t.match(await check(folder), { status: 1, errors: [/wrote no instance\.cfg.* add --run-commands\.$/] })
  t.match(await check(folder, '--run-commands'), { status: 1, errors: [/into the buildout directory\.$/] })
})

t.test('a child can take a value from another child', async (t) => {
  const files = {
    'instance.cfg': `[buildout]\nparts = switch\n[switch]\nrecipe = slapos.cookbook:switch-softwaretype
default = root.cfg\ndb = db.cfg\napp = app.cfg`,
    'root.cfg': `[buildout]\nparts = app
[db]\nrecipe = slapos.cookbook:request\nname = db\nsoftware-type = db\nreturn = port
[cache]\nrecipe = slapos.cookbook:request\nname = cache\nsoftware-url = builtin:hello\nreturn = url
[app]\nrecipe = slapos.cookbook:request\nname = app\nsoftware-type = app
config-port = §{db:connection-port}\nconfig-cache = §{cache:connection-url}`,
    'db.cfg': '[buildout]\nparts = publish\n[publish]\nrecipe = slapos.cookbook:publish\nport = 5432',
    'app.cfg': `[buildout]\nparts = port\n[port]\nrecipe = slapos.cookbook:free_port\nip = 127.0.0.1
minimum = §{slap-parameter:port}\nmaximum = §{:minimum}\ncache = §{slap-parameter:cache}`,
  }
  const folder = writeProfiles(scratch(t), files)
  const profile = join(folder, 'instance.cfg')
  t.same(await check(profile), { status: 0, types: ['default', 'db', 'app'], errors: [], notes: [] })

  writeProfiles(folder, { 'app.cfg': `${files['app.cfg']}\nuser = §{slap-parameter:never-given}` })
  t.match(await check(profile), { status: 1, errors: ['has no option "never-given"'] })
})

t.test('a release need not have a default type', async (t) => {
  const folder = writeProfiles(scratch(t), {
    'instance.cfg': '[buildout]\nparts = switch\n[switch]\nrecipe = slapos.cookbook:switch-softwaretype\ndb = db.cfg',
    'db.cfg': '[buildout]\nparts = publish\n[publish]\nrecipe = slapos.cookbook:publish\nport = 5432',
  })
  const profile = join(folder, 'instance.cfg')
  t.match(await check(profile), { status: 0, types: { length: 1, 0: 'db' }, notes: ['has no type default'] })
  t.match(await check(profile, '--type=default'), { status: 1, errors: ['has no type "default"'] })
})

t.test("a release for Python's buildout is recognised, wherever its reading stops", async (t) => {
  const twice = (number) => [`${number}.cfg`, `[buildout]\nextends = ${number + 1}.cfg ${number + 1}.cfg`]
  const folder = writeProfiles(scratch(t), {
    'condition/software.cfg': '[buildout]\nextensions = some.extension\nextends = tool.cfg',
    'condition/tool.cfg': "[tool:os.path.exists('/opt')]\nx = 1",
    'software.cfg': '[buildout]\nextends = 0.cfg\n[library]\nrecipe = slapos.recipe.cmmi',
    ...Object.fromEntries(Array.from({ length: 11 }, (_unused, number) => twice(number))),
    '11.cfg': '',
    'egg/software.cfg': '[buildout]\nparts = egg\n[egg]\nrecipe = zc.recipe.egg:scripts',
    'plain/software.cfg': '[buildout]\nextends = absent.cfg',
  })
  const explanation = /needs Python's buildout.*A stock SlapOS node can run it against this master/
  for (const name of ['condition', '.', 'egg'])
    t.match(await check(join(folder, name)), { status: 1, errors: [explanation] })
  t.notMatch((await check(join(folder, 'plain'))).errors[0], /Python/)
})
