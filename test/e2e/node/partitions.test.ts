import { once } from 'node:events'
import {
  chownSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { createServer } from 'node:http'
import { basename, join } from 'node:path'
import t from 'tap'
import { md5 } from '#runtime/secrets'
import { TestCluster } from '#test/cluster'
import { eventually, isRoot, processesIn } from '#test/processes'
import { ClusterApi, script } from '#test/release'
import { writeProfiles } from '#test/scratch'

const cluster = await TestCluster.withoutDemo(t, '--nodes', '1')
const driver = new ClusterApi(t, cluster)
const SLEEPER = script('main', 'etc/services/main', 'echo mine >data; exec sleep 600')

t.test('profile check finds the errors of every type, names their sources, and runs nothing', async (t) => {
  const folder = writeProfiles(join(cluster.home, 'checked'), {
    'software.cfg': `[buildout]\nparts = instance\n[instance]\nrecipe = slapos.recipe.template\nurl = instance.cfg.in\noutput = instance.cfg
[other]\nrecipe = slapos.recipe.build:download\nurl = other.cfg`,
    'instance.cfg.in': `[buildout]\nparts = command switch\n[switch]\nrecipe = slapos.cookbook:switch-softwaretype\ndefault = §{other:target}\nspare = nowhere:x
[command]\nrecipe = plone.recipe.command\ncommand = touch "${cluster.home}/ran"`,
    'other.cfg': `[buildout]\nparts = a b c\n[a]\nrecipe = slapos.cookbook:mkdirectroy\n[b]\nx = §{a2:y}\n[c]\nrecipe = slapos.cookbook:mkdirectory\nx = ${cluster.home}/ran`,
  })
  const { status, stdout } = await cluster.run('profile', 'check', folder, '--json')
  t.equal(status, 1)
  t.match(JSON.parse(stdout), {
    types: ['default', 'spare'],
    errors: [
      `${folder}/other.cfg, line 4: [a]: the recipe slapos.cookbook:mkdirectroy is unknown. Did you mean "slapos.cookbook:mkdirectory"?`,
      `${folder}/other.cfg, line 6: there is no section [a2]`,
      `${folder}/instance.cfg.in, line 4: there is no section [nowhere]`,
    ],
  })
  t.notOk(existsSync(join(cluster.home, 'ran')))
  t.match(await cluster.run('profile', 'check', join(folder, 'other.cfg')), { status: 1, stderr: /line 4.*line 6/s })
  t.match(await cluster.run('profile', 'check', join(folder, 'absent')), { status: 1, stderr: /absent cannot be read/ })
  t.match(await cluster.run('profile', 'check', 'builtin:hello'), {
    status: 0,
    stdout: /hello-import, pull-backup/,
    stderr: /^$/,
  })
})

t.test('supply refuses what is no release, shows the build, and reports the latest attempt', async (t) => {
  const supply = (release, ...flags) => cluster.run('supply', release, 'COMP-1', ...flags)
  for (const release of ['nonsense', 'app/software.cfg', 'htp://host/software.cfg', 'file://app/software.cfg'])
    t.match(await supply(release), { status: 1, stderr: /is not a release's URL. Give one such as/ })
  t.match(await supply('builtin:helo'), { status: 1, stderr: 'Did you mean "builtin:hello"?' })

  const software = (command) =>
    `[buildout]\nmore = make\n[make]\nrecipe = plone.recipe.command\nstop-on-error = true\ncommand = ${command}`
  const release = await driver.release('built', '', software('echo first try; exit 1'))
  const supplied = async () => (await driver.get('computers/COMP-1')).releases.find((one) => one.release === release)
  await eventually(async () => (await supplied()).status === 'error')
  const go = join(cluster.home, 'go')
  const slow = `touch "§{buildout:parts-directory}/made" && until [ -e "${go}" ]; do sleep 0.1; done && echo second try`
  const file = join(cluster.home, 'built', 'software.cfg')
  writeFileSync(
    file,
    readFileSync(file, 'utf8').replace('echo first try; exit 1', () => slow.replace('§', '$')),
  )

  const supplying = supply(release, '--wait')
  await eventually(async () => (await supplied()).status === 'pending')
  writeFileSync(go, '')
  t.match(await supplying, { status: 0, stderr: /^second try\n.*It is built/m })
  t.match(await cluster.run('release', 'logs', release, 'COMP-1'), { status: 0, stdout: /^first try$.*^second try$/ms })
})

t.test('what comes over plain HTTP with no checksum gets a warning', async (t) => {
  const download = (name) => `[${name}]\nrecipe = slapos.recipe.build:download\nurl = ${name}.cfg\n`
  const software = `[buildout]\nparts = instance checked\n${download('instance')}destination = instance.cfg
${download('checked')}md5sum = ${md5('')}`
  const files = { '/software.cfg': software, '/instance.cfg': '[buildout]\nparts =', '/checked.cfg': '' }
  const server = createServer(({ url }, response) => response.writeHead(url in files ? 200 : 404).end(files[url]))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close())
  const release = `http://127.0.0.1:${server.address().port}/software.cfg`
  const named = (text) =>
    [...text.matchAll(/(\w+)\.cfg comes over plain HTTP with no checksum/g)].map(([, name]) => name)

  const { stdout, stderr } = await cluster.run('supply', release, 'COMP-1', '--wait', '--json')
  const { message } = JSON.parse(stdout).releases.find((one) => one.release === release)
  t.same([named(stderr), named(message)], [['software'], ['software', 'instance']])
  t.same(named((await cluster.run('profile', 'check', release)).stderr), ['software', 'instance'])
})

t.test('an unchanged profile runs again when its period is over, and restarts nothing', async (t) => {
  const counting =
    '[buildout]\nparts += runs\n[runs]\nrecipe = plone.recipe.command\ncommand = :\nupdate-command = echo >>runs\n'
  const software =
    '[buildout]\nmore = period\n[period]\nrecipe = slapos.recipe.template\noutput = periodicity\ninline = 1'
  const { directory, revision } = await driver.deploy(
    'often',
    await driver.release('often', SLEEPER + counting, software),
  )
  const kept = () => processesIn(directory).filter(({ command }) => command.startsWith('sleep'))
  const running = kept()
  const logs = join(directory, '..', '..', 'log', basename(directory))
  const [dropped, silent] = ['dropped', 'main'].map((name) => join(logs, `services.${name}.log`))
  writeFileSync(dropped, '')
  for (const path of [dropped, silent]) utimesSync(path, 0, 0)
  await eventually(() => statSync(join(directory, 'runs')).size >= 2 && !existsSync(dropped))
  t.ok(existsSync(silent), 'only the old log of a service that is gone is deleted')
  t.same([kept(), (await driver.root('often')).revision], [running, revision])
  await driver.delete('services/often')
})

t.test('destroy stops at once, keeps the data for its retention_delay, then wipes and frees', async (t) => {
  const release = await driver.release('kept', SLEEPER)
  const [long, short] = await Promise.all(
    Object.entries({ long: '7', short: '0.00004' }).map(([title, days]) =>
      driver.deploy(title, release, { sla: { retention_delay: days } }),
    ),
  )
  await driver.deploy('long', release)
  await driver.delete('services/long')
  await eventually(async () => /keeps its data until/.test((await driver.get(`instances/${long.guid}`)).message))
  t.same([processesIn(long.directory), readFileSync(join(long.directory, 'data'), 'utf8')], [[], 'mine\n'])

  const { uid } = statSync(short.directory)
  const leftover = mkdtempSync('/var/tmp/slapstack-')
  t.teardown(() => rmSync(leftover, { recursive: true, force: true }))
  chownSync(leftover, uid, -1)
  await cluster.json('destroy', 'short', '--yes', '--wait')
  t.equal(existsSync(leftover), !isRoot, 'a user of its own takes its temporary files along')
  t.same([existsSync(short.directory), existsSync(long.directory)], [false, true])
})

t.test('a partition cannot turn the agent on files outside it', async (t) => {
  const precious = join(cluster.home, 'precious')
  mkdirSync(precious, { mode: 0o700 })
  writeFileSync(join(precious, 'file'), 'secret', { mode: 0o600 })
  const before = statSync(join(precious, 'file'))
  const planting = `for name in srv var .installed.json.new log buildout.cfg; do ln -s "${precious}" §name; done
chmod 777 .; cat "${precious}/file" ../../computer.key ../../node.sqlite ../../supervisor/supervisord.conf >stolen
ls ../../log/* ../../supervisor >>stolen; touch planted; exec sleep 600`
  const release = await driver.release('planter', script('main', 'etc/services/main', planting))
  const { directory } = await driver.deploy('planter', release)
  await eventually(() => existsSync(join(directory, 'planted')))
  await cluster.json('bang', 'planter', '--wait')
  t.equal(statSync(directory).mode & 0o777, 0o750)
  // Without root, all partitions share one user and can read the node's files, and "up" says so.
  if (isRoot) t.equal(readFileSync(join(directory, 'stolen'), 'utf8'), '')
  else t.match(cluster.output, /can read each other's files/)

  await cluster.json('destroy', 'planter', '--yes', '--wait')
  t.same(readdirSync(precious), ['file'])
  t.has(statSync(join(precious, 'file')), { uid: before.uid, mode: before.mode, size: 6 })
})
