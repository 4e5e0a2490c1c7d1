import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { TestCluster } from '#test/cluster'
import { eventually, launch, parentPidOf, processesIn, program } from '#test/processes'
import { ClusterApi, script } from '#test/release'
import { slowTest } from '#test/slow'

const cluster = await TestCluster.withoutDemo(t, '--nodes', '1')
const driver = new ClusterApi(t, cluster)
const nodeFile = (...names) => join(cluster.directory, 'nodes', 'COMP-1', ...names)

const lines = ({ directory }, name) => readFileSync(join(directory, name), 'utf8').trim().split('\n')
const pidsOf = ({ directory }, start) =>
  processesIn(directory).flatMap(({ pid, command }) => (command.startsWith(start) ? [pid] : []))
const onlyPid = (root, start) => eventually(() => pidsOf(root, start).length === 1 && pidsOf(root, start)[0])

const RUNS = `[buildout]\nparts += runs\n[runs]\nrecipe = plone.recipe.command\ncommand = echo run >>runs\nupdate-command = §{:command}\n`

// This service is requested first, because its cron entry runs only at the next full minute.
await driver.request(
  'cron',
  await driver.release(
    'cron',
    `[buildout]
parts = unusable job
[unusable]
recipe = slapos.recipe.template
output = etc/cron.d/earlier
inline = @reboot true
[job]
recipe = slapos.cookbook:cron.d
name = job
frequency = * * * * *
command = echo ran >ticked`,
  ),
)

t.test('an exit ends all descendants, bangs, reruns the profile and restarts that service alone', async (t) => {
  const escaping = `flock -n alone true || echo survivor >>survivors; touch survivors
(setsid env -i sh -c 'trap "" TERM; exec 9>alone; flock 9; exec sleep 601' >/dev/null 2>&1 &)
exec sleep 602`
  const release = await driver.release(
    'exits',
    `${RUNS}[slap-parameter]\nflavour = 1
${script('main', 'etc/services/main', escaping)}
${script('neighbour', 'bin/neighbour', 'exec sleep 603 # §{slap-parameter:flavour}')}
${script('once', 'etc/run/once', 'echo started >>starts; exit 3')}
[buildout]
parts += link
[link]
recipe = slapos.cookbook:symbolic.link
target-directory = etc/service
link-binary = §{buildout:directory}/bin/neighbour`,
  )
  const root = await driver.deploy('exits', release)
  const pids = () => Promise.all(['sleep 601', 'sleep 602', 'sleep 603'].map((command) => onlyPid(root, command)))
  const [escaped, main, neighbour] = await pids()

  process.kill(main, 'SIGKILL')
  await eventually(() => pidsOf(root, 'sleep 602').length === 1 && lines(root, 'runs').length === 2)
  await driver.reaches('exits', 'ok')
  const after = await pids()
  t.same([lines(root, 'survivors'), after[0] === escaped, after[2]], [[''], false, neighbour])
  t.has((await driver.get(`audit?subject=${root.guid}`)).items[0], { action: 'instance.banged', actor: 'COMP-1' })

  await driver.deploy('exits', release, { parameters: { flavour: '2' } })
  const changed = await pids()
  t.same([changed[1], changed[2] === neighbour], [after[1], false], 'a change behind a link restarts its service only')
  t.same(lines(root, 'starts'), ['started'], 'a script may exit, and is not run again')

  await driver.patch('services/exits', { state: 'stopped' })
  await driver.reaches('exits', 'ok')
  t.same(processesIn(root.directory), [])
})

slowTest(t, 'a service that keeps failing says why, is retried ever more slowly, and recovers', async (t) => {
  const failing = 'date +%s%3N >>starts\n[ -e mended ] && exec sleep 600\necho out of luck; exit 1'
  await driver.request('loop', await driver.release('loop', script('main', 'etc/services/main', failing)))
  const root = await driver.reaches('loop', 'error', /The service main exited with status 1: out of luck/)
  await eventually(() => lines(root, 'starts').length >= 5)
  writeFileSync(join(root.directory, 'mended'), '')
  const starts = lines(root, 'starts').map(Number)
  t.ok([250, 500, 1000, 2000].every((delay, index) => starts[index + 1] - starts[index] >= delay))
  t.has(await driver.reaches('loop', 'ok'), { message: '' })
})

t.test('a failed run leaves the services alone and is retried; promises give the status', async (t) => {
  const release = await driver.release(
    'promises',
    `[slap-parameter]\nversion = 1
${script('main', 'etc/services/main', 'exec sleep 60§{slap-parameter:version}')}
${script('promise', 'etc/promise/ready', 'test ! -e unready || { cat unready; exit 1; }')}
[buildout]
parts += step
[step]
recipe = plone.recipe.command
stop-on-error = true
command = test ! -e broken || { echo the step fails >&2; exit 1; } # §{slap-parameter:version}`,
  )
  const root = await driver.deploy('promises', release)
  const pid = await onlyPid(root, 'sleep 601')
  writeFileSync(join(root.directory, 'broken'), '')
  await driver.request('promises', release, { parameters: { version: '2' } })
  await driver.reaches('promises', 'error', /line \d+: \[step\]: its command exited with status 1: the step fails/)
  t.same(pidsOf(root, 'sleep'), [pid])

  writeFileSync(join(root.directory, 'unready'), 'the disk is full')
  rmSync(join(root.directory, 'broken'))
  await driver.reaches('promises', 'pending', /The promise ready exited with status 1: the disk is full/)
  await driver.reaches('promises', 'error', /the disk is full/)
  rmSync(join(root.directory, 'unready'))
  await driver.reaches('promises', 'ok')
  t.equal(pidsOf(root, 'sleep 602').length, 1)
})

slowTest(t, 'hung profiles and promises delay no other instance, and do not hold up a stop', async (t) => {
  const hanging = `[buildout]\nparts = hang\n[hang]\nrecipe = plone.recipe.command\ncommand = [ §{slap-connection:requested-state} = stopped ] || sleep 604`
  const release = await driver.release('hang', hanging)
  const titles = ['hang 1', 'hang 2', 'hang 3', 'hang 4']
  const roots = await Promise.all(titles.map((title) => driver.request(title, release)))
  const stuck = await driver.request(
    'stuck',
    await driver.release('stuck', script('p', 'etc/promise/stuck', 'sleep 605')),
  )
  for (const root of roots) await onlyPid(root, 'sleep 604')
  t.has(await driver.deploy('prompt', 'builtin:hello'), { status: 'ok' })

  await driver.patch('services/hang%201', { state: 'stopped' })
  await driver.reaches('hang 1', 'ok')
  await driver.reaches('stuck', 'error', /The promise stuck did not end within 20 s/)
  for (const title of [...titles, 'stuck']) await driver.delete(`services/${encodeURIComponent(title)}`)
  t.ok(await eventually(() => [...roots, stuck].every(({ directory }) => !existsSync(directory))))
})

slowTest(t, 'logs rotate, and the owner follows them through the master', async (t) => {
  const talker = `echo early; until [ -e go ]; do sleep 0.1; done
head -c 6000000 /dev/zero | tr '\\0' x | fold -w 5000; echo; echo "late é" >&2; exec sleep 600`
  const root = await driver.deploy(
    'talk',
    await driver.release(
      'talk',
      RUNS.replace('>>runs', 'of the profile') + script('main', 'etc/services/main', talker),
    ),
  )
  const { stdout } = await cluster.run('logs', 'talk')
  t.match(stdout, /^talk profile \| Installing runs\.\ntalk profile \| run of the profile$/m)
  t.match(stdout, /^talk services\/main \| early$/m)

  const follower = launch(process.execPath, [program, 'logs', 'talk', '-f', '--cfg', cluster.cfg])
  t.teardown(() => follower.kill())
  let seen = ''
  follower.stdout.setEncoding('utf8').on('data', (text) => {
    seen += text
  })
  await eventually(() => seen.includes('early'))
  writeFileSync(join(root.directory, 'go'), '')
  await eventually(() => seen.includes('talk services/main | late é'))
  t.equal(seen.replace(/^.*?\| |[^x]/gm, '').length, 6_000_000, 'none is lost at the rotation, or shown twice')
  const folder = nodeFile('log', root.directory.split('/').at(-1))
  t.same(readdirSync(folder).sort(), ['profile.log', 'services.main.log', 'services.main.log.1'])
  t.ok(statSync(join(folder, 'services.main.log')).size < 2_000_000)
  t.has((await cluster.json('logs', 'talk', '-n', '1')).at(-1), { source: 'services/main', text: 'late é' })
})

t.test('with the agent paused a service still restarts; a killed supervisord or keeper leaves one copy', async (t) => {
  const release = await driver.release('sleeper', script('main', 'etc/services/main', 'exec sleep 600'))
  const root = await driver.deploy('sleeper', release)
  const first = await onlyPid(root, 'sleep 600')
  const agent = cluster.facts.pids['COMP-1']
  process.kill(agent, 'SIGSTOP')
  t.teardown(() => process.kill(agent, 'SIGCONT'))
  process.kill(first)
  const second = await eventually(() => pidsOf(root, 'sleep 600').find((pid) => pid !== first))
  t.match(await cluster.run('logs', 'sleeper'), { status: 1, stderr: /COMP-1 did not send the logs/ })
  process.kill(agent, 'SIGCONT')

  process.kill(parentPidOf(parentPidOf(second)), 'SIGKILL')
  const third = await eventually(() => pidsOf(root, 'sleep 600').find((pid) => pid !== second))
  t.same(pidsOf(root, 'sleep 600'), [third])

  process.kill(parentPidOf(third), 'SIGKILL')
  const fourth = await eventually(() => pidsOf(root, 'sleep 600').find((pid) => pid !== third))
  t.same(pidsOf(root, 'sleep 600'), [fourth])
})

t.test('a cron entry runs, also after one that is unusable', async (t) => {
  const root = await driver.reaches('cron', 'ok')
  t.same(await eventually(() => lines(root, 'ticked'), 70_000), ['ran'])
})
