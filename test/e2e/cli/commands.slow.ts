import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { TestCluster } from '#test/cluster'
import { curl, eventually, isRoot, processesIn, program, run, statusOf } from '#test/processes'
import { writeFiles } from '#test/scratch'

const cluster = await TestCluster.withoutDemo(t, '--nodes', '2', '--partitions', '2')
const ref = (name) => `\${${name}}`

t.test('request, info, list, stop, start and destroy', async (t) => {
  const service = await cluster.json('request', 'web', 'builtin:hello', '--sla', 'computer_guid=COMP-2', '--wait')
  const [root] = service.instances
  const { url } = service.connection
  t.has(service, { title: 'web', release: 'builtin:hello', type: 'default', state: 'started' })
  t.hasStrict(root, {
    title: 'web',
    guid: 'SOFTINST-1',
    type: 'default',
    state: 'started',
    computer: 'COMP-2',
    address: `${cluster.subnet}.2.1`,
    directory: join(cluster.directory, 'nodes/COMP-2/partitions/slappart0'),
    status: 'ok',
    message: '',
  })
  t.same(await cluster.json('info', 'web'), service)
  t.match((await cluster.run('list')).stdout, /^web +builtin:hello +default +started +ok$/m)
  t.equal(await curl(url), 'Hello, world')
  await curl('--fail', '-X', 'PUT', '--data-binary', 'mine', `${url}/data/file`)
  t.equal(await statusOf('--path-as-is', `${url}/data/%2e%2e/%2e%2e/etc/hello.json`), 400)

  const running = processesIn(root.directory)
  await cluster.json('request', 'web', 'builtin:hello', '--param', 'unused=1', '--param', 'name=', '--wait')
  t.same(processesIn(root.directory), running, 'a change that leaves the service as it is restarts nothing')

  t.has(await cluster.json('stop', 'web', '--wait'), { state: 'stopped' })
  t.same(processesIn(root.directory), [])
  await cluster.json('start', 'web', '--wait')
  t.equal(await curl(`${url}/data/file`), 'mine')

  t.match(await cluster.run('destroy', 'web'), { status: 1, stderr: 'Add --yes' })
  t.equal(await curl(`${url}/data/file`), 'mine')
  await cluster.json('destroy', 'web', '--yes', '--wait')
  t.notOk(existsSync(root.directory))
  t.same(await cluster.json('list'), [])
  t.match(await cluster.run('info', 'web'), { status: 1, stderr: 'You have no service titled "web"' })
})

t.test('titles and parameters stay text', async (t) => {
  const title = `../a b/%2F?#"'${ref('x:y')} é`
  const name = `${ref('buildout:directory')}\n[buildout]\nparts = x\n"'$(id) \`id\` {{ 7*7 }} %s \\ 🙂 `
  writeFiles(cluster.home, { 'parameters.json': JSON.stringify({ name, recipe: 'slapos.cookbook:wrapper', '<': 'x' }) })
  const service = await cluster.json(
    'request',
    title,
    'builtin:hello',
    '--type',
    'resilient',
    '--param',
    'resilient-clone-number=0',
    '--param-file',
    join(cluster.home, 'parameters.json'),
    '--wait',
  )
  t.equal(service.title, title)
  t.equal(await curl(service.connection.url), `Hello, ${name}`)
  t.match(await cluster.run('backup', 'run', title), { status: 1, stderr: 'no running PBS to keep it' })
  await cluster.json('destroy', title, '--yes', '--wait')
})

t.test('a request that cannot be placed says why, and is placed when a release is supplied', async (t) => {
  const folder = writeFiles(join(cluster.home, 'release'), {
    'software.cfg': `[buildout]\nparts = instance\n[instance]\nrecipe = slapos.recipe.build:download\nurl = instance.cfg\ndestination = instance.cfg\n`,
    'instance.cfg': `[buildout]
parts = service publish
[slap-parameter]
seconds = 600
[service]
recipe = slapos.cookbook:wrapper
wrapper-path = etc/services/main
command-line = sleep ${ref('slap-parameter:seconds')}
[publish]
recipe = slapos.cookbook:publish
computer = ${ref('slap-connection:computer-id')}
`,
  })
  const release = pathToFileURL(join(folder, 'software.cfg')).href
  const waiting = await cluster.run('request', 'own', release, '--wait', '--timeout', '1')
  t.match(waiting, { status: 2, stderr: /COMP-1, COMP-2: the release is not supplied/ })

  await cluster.json('supply', release, 'COMP-2', '--wait')
  t.same((await cluster.json('request', 'own', release, '--wait')).connection, { computer: 'COMP-2' })

  await cluster.json('request', 'own', release, '--param', 'seconds=many')
  t.ok(
    await eventually(async () =>
      /The service main exited with status 1: sleep: invalid time interval/.test(
        (await cluster.json('info', 'own')).instances[0].message,
      ),
    ),
  )
  await cluster.json('destroy', 'own', '--yes', '--wait')

  t.match(await cluster.run('supply', `${release}.missing`, 'COMP-1', '--wait'), {
    status: 1,
    stderr: 'software.cfg.missing cannot be read',
  })
  t.match(await cluster.run('supply', release, 'COMP-9'), { status: 1, stderr: 'There is no computer "COMP-9"' })
})

t.test('a wrong request fails with its cause', async (t) => {
  const failed = await cluster.run('request', 'wrong', 'builtin:hello', '--type', 'nonsense', '--wait')
  t.match(failed, { status: 1, stderr: /no type "nonsense"\. Its types are: .*resilient/ })
  t.match(await cluster.run('request', 'wrong', 'builtin:hello'), { status: 1, stderr: 'has the type nonsense' })
  t.match(await cluster.run('request', 'x', 'builtin:hello', '--param', 'name'), { status: 1, stderr: 'KEY=VALUE' })
  t.match(await run(process.execPath, [program, 'list', '--cfg', '/nowhere.cfg']), {
    status: 1,
    stderr: '/nowhere.cfg cannot be read',
  })
  await cluster.json('destroy', 'wrong', '--yes', '--wait')
})

t.test("a partition is closed to other users, and under root it can read nobody else's secrets", async (t) => {
  // An export has a key of its own.
  const options = ['--type', 'hello-export', '--param', 'namebase=hello', '--sla', 'computer_guid=COMP-1', '--wait']
  const [[one], [other]] = await Promise.all(
    ['one', 'other'].map(
      async (title) => (await cluster.json('request', title, 'builtin:hello', ...options)).instances,
    ),
  )
  t.equal(statSync(one.directory).mode & 0o777, 0o750)
  if (!isRoot) return t.match(cluster.output, 'all services run as you')

  const { uid, gid } = statSync(one.directory)
  t.not(uid, statSync(other.directory).uid)
  t.match(readFileSync(`/proc/${processesIn(one.directory)[0].pid}/status`, 'utf8'), `Uid:\t${uid}\t${uid}`)

  const files = readdirSync(cluster.directory, { recursive: true }).map((name) => join(cluster.directory, name))
  const script = 'while read -r f; do if [ -w "$f" ] || { [ -f "$f" ] && [ -r "$f" ]; }; then echo "$f"; fi; done'
  const { stdout } = await run('sh', ['-c', script], { uid, gid, cwd: '/', input: `${files.join('\n')}\n` })
  const reachable = stdout.trim().split('\n')
  const credentials = one.directory.replace('/partitions/', '/credentials/')
  t.ok(reachable.includes(join(credentials, 'instance.key')))
  const own = (path) => path.startsWith(one.directory) || path.startsWith(credentials)
  t.same(
    reachable.filter((path) => !own(path) && !/\/COMP-\d\/(program|software|bin)\//.test(path)),
    [],
  )
})

t.test('computer lost needs consent and a computer that is off, and names what is lost', async (t) => {
  t.match(await cluster.run('computer', 'lost', 'COMP-1'), { status: 1, stderr: /Nothing was changed.*Add --yes/ })
  t.match(await cluster.run('computer', 'lost', 'COMP-1', '--yes'), { status: 1, stdout: /^$/, stderr: 'is not off' })

  // The cluster would restart an agent that was killed.
  const agent = cluster.facts.pids['COMP-1']
  process.kill(agent, 'SIGSTOP')
  t.teardown(() => process.kill(agent, 'SIGCONT'))
  t.match(await cluster.run('computer', 'lost', 'COMP-1', '--yes'), {
    status: 1,
    stdout: /Lost with it.*one, in one \(of admin\)/s,
  })
  t.match((await cluster.run('computer', 'list')).stdout, /^COMP-1 +COMP-1 +lost /m)
  t.match((await cluster.run('list')).stdout, /^one .* error$.*^one: COMP-1 is lost/ms)
})
