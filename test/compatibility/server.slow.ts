import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { ApiCaller } from '#test/api-caller'
import { member } from '#test/cluster'
import { TestPostgres } from '#test/postgres'
import { curl, eventually, processesIn, program } from '#test/processes'
import { TestServer } from '#test/server'
import { NEVER } from '#test/tree'
import { BuildCli, lostKeys, olderProcessesIn, testEachRelease } from './builds.ts'

const put = (url, text) => curl('--fail', '-X', 'PUT', '--data', text, `${url}/data/note`)
const note = (url) => curl('--fail', `${url}/data/note`)

/** The read-only commands. Every key that the old build printed for them must still be there. */
const VIEWS = [
  ['list'],
  ['info', 'shop'],
  ['events', 'shop', '--limit', '1'],
  ['backup', 'list', 'shop'],
  ['instance', 'list'],
  ['computer', 'list'],
  ['computer', 'info', 'COMP-1'],
  ['release', 'list'],
  ['user', 'list'],
  ['user', 'info', 'ann'],
  ['credential', 'list', '--holder', 'ann'],
]

function operationsOf({ paths }) {
  return Object.entries(paths).flatMap(([path, methods]) => Object.keys(methods).map((method) => `${method} ${path}`))
}

/** Upgrades as the manual says: first the server, then each agent, while the services run on. */
async function testUpgrade(t, released, flags) {
  const server = await TestServer.create(t, { program: released, flags })
  const file = (name) => join(server.home, name)
  const [old, present] = [released, program].map((build) => new BuildCli(build, server.cfg))
  const [oldAnn, presentAnn] = [released, program].map((build) => new BuildCli(build, file('ann/client.cfg')))
  const ask = (token) => new ApiCaller(server, { token }).get('me')

  await server.addNode()
  await server.addNode()
  const resilient = ['--type', 'resilient', `--param=resiliency-backup-periodicity=${NEVER}`]
  const { url } = (await old.json('request', 'shop', 'builtin:hello', ...resilient, '--wait')).connection
  await put(url, 'first')
  const first = await old.json('backup', 'run', 'shop')

  await old.json('user', 'add', 'ann', '--quota', 'instances=3')
  const invitation = async () => (await old.json('user', 'token', 'ann')).token
  await oldAnn.json('login', '--master-url', server.url, '--token', await invitation(), '--cfg', file('ann/client.cfg'))
  const unusedInvitation = await invitation()
  const blog = await oldAnn.json('request', 'blog', 'builtin:hello', '--param', 'name=Änn', '--wait')
  const kept = await oldAnn.json('credential', 'token', '--name', 'script')
  const revoked = await oldAnn.json('credential', 'token', '--name', 'leaked')
  await old.json('credential', 'revoke', revoked.id)

  writeFileSync(file('passphrase'), 'correct horse é staple\n')
  const archive = [file('control.age'), '--passphrase-file', file('passphrase')]
  await old.json('control-plane', 'backup', ...archive, '--dir', server.folder)
  const views = new Map()
  for (const command of VIEWS) views.set(command, await old.json(...command))
  const operations = operationsOf(await old.json('api'))

  await server.service.stop()
  server.program = program
  await server.start()

  async function checkUsers(t) {
    t.has(await ask(kept.token), { name: 'ann' })
    await t.rejects(ask(revoked.token), { status: 401 })
    t.has(await presentAnn.settled('blog'), { parameters: { name: 'Änn' }, connection: blog.connection })
    t.has(await presentAnn.json('user', 'info'), { role: 'user', quota: { instances: 3 } })
  }

  async function backUp(commandLine, text) {
    await put(url, text)
    return commandLine.json('backup', 'run', 'shop')
  }

  await t.test('users keep their certificates, tokens and quotas, and a revocation holds', async (t) => {
    await checkUsers(t)
    const login = ['login', '--master-url', server.url, '--token', unusedInvitation, '--cfg', file('laptop/client.cfg')]
    t.match(await present.run(...login), { status: 0, stdout: 'You are ann' })
  })

  await t.test('no route and no key of the JSON is gone, and the old command line shows it all', async (t) => {
    const offered = operationsOf(await present.json('api'))
    t.same(
      operations.filter((operation) => !offered.includes(operation)),
      [],
    )
    for (const [command, earlier] of views) {
      t.same(lostKeys(earlier, await present.json(...command)), [], command.join(' '))
      t.match(await old.run(...command), { status: 0, stdout: /\S/ })
    }
  })

  await t.test('the old command line and the old agents work with the new master', async (t) => {
    await oldAnn.json('set', 'blog', 'name=all', '--wait')
    t.equal(await curl(blog.connection.url), 'Hello, all')
    const { connection } = await oldAnn.json('request', 'wiki', 'builtin:hello', '--wait')
    t.equal(await curl(connection.url), 'Hello, world')
    await oldAnn.json('destroy', 'wiki', '--yes', '--wait')
    t.has(await backUp(old, 'second'), { history: first.history })
    t.has(await backUp(present, 'third'), { history: first.history })
  })

  await t.test('the services follow their upgraded agents, standbys first, and keep serving', async (t) => {
    const shop = await present.json('info', 'shop')
    const active = member(shop, 'hello0')
    const serverOf = () => processesIn(active.directory).filter(({ command }) => command.includes('server.mjs'))
    const before = serverOf()
    const status = async () => (await present.run('status')).stdout
    t.match(await status(), 'runs another version of slapstack than the master')
    async function upgrade(node) {
      await node.agent.stop()
      node.boot()
    }
    const isOfActive = (node) => active.directory.startsWith(`${node.dir}/`)
    await upgrade(server.nodes.find(isOfActive))
    await eventually(async () =>
      /\(hello0\) still runs an older slapstack\s+It follows its standby/.test(await status()),
    )
    await present.settled('shop')
    t.has(await backUp(present, 'mixed'), { history: first.history })
    t.ok(olderProcessesIn(active.directory).length > 0)

    await upgrade(server.nodes.find((node) => !isOfActive(node)))
    await eventually(async () => !/older slapstack|another version/.test(await status()))
    await present.settled('shop')
    t.same([olderProcessesIn(server.home), serverOf()], [[], before])
    t.has(await backUp(present, 'fourth'), { history: first.history })
    t.notMatch((await present.run('status')).stdout, /not yet protected|first backup failed/)
    const copy = await present.json('backup', 'clone', 'shop', `${first.id}`, 'copy')
    t.equal(await note(copy.connection.url), 'first')
    await present.json('destroy', 'copy', '--yes', '--wait')
  })

  await t.test('a service that has run since the old build restarts once, when it is given limits', async (t) => {
    const [{ directory }] = blog.instances
    const cgroups = () => {
      const [{ pid }] = processesIn(directory).filter(({ command }) => command.includes('server.mjs'))
      return readFileSync(`/proc/${pid}/cgroup`, 'utf8')
    }
    t.notMatch(cgroups(), /slappart\d+-services/)
    await present.json('set', 'blog', '--owner', 'ann', '--processes', '64', '--wait')
    t.match(cgroups(), /slappart\d+-services/)
    t.equal(await curl(blog.connection.url), 'Hello, all')
  })

  await t.test('a switchover works, and the new group backs up', async (t) => {
    const { connection } = await present.json('switchover', 'shop')
    t.equal(await note(connection.url), 'fourth')
    await present.settled('shop')
    await put(connection.url, 'fifth')
    t.has(await present.json('backup', 'run', 'shop'), { history: first.history })
  })

  await t.test('the old backup of the control plane restores, and learns of the switchover', async (t) => {
    const moved = (await present.json('info', 'shop')).connection.url
    const restored = server.another(t, 'restored')
    await server.service.stop()
    await present.json('control-plane', 'restore', ...archive, '--dir', restored.folder)
    await restored.start()
    await checkUsers(t)
    await eventually(async () => (await curl(blog.connection.url)) === 'Hello, Änn')
    await eventually(async () => (await restored.admin.get('services/shop')).connection.url === moved)
    t.equal(await note(moved), 'fifth')
  })
}

testEachRelease(t, 'a server on PostgreSQL', async (t, released) => {
  const databaseUrl = await (await TestPostgres.get()).createDatabase()
  await testUpgrade(t, released, ['--database-url', databaseUrl])
})

testEachRelease(t, 'a server on SQLite', (t, released) => testUpgrade(t, released, []))
