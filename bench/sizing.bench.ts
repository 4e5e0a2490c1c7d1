import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { ApiCaller } from '#test/api-caller'
import { RELEASE } from '#test/master'
import { TestPostgres } from '#test/postgres'
import { processesIn } from '#test/processes'
import { freeSubnet, scratch } from '#test/scratch'
import { TestServer } from '#test/server'
import { cpuMs, elapsedMs, report, scoped, throughput } from './measure.ts'

const CLIENTS = 16
const SERVICES = 10_000
const GROUPS = 1000
const IDLE_SECONDS = 10
const parameters = { name: 'world', port: '8080' }

async function startServers(t, count, databaseUrl) {
  const first = new TestServer(scratch(t), await freeSubnet(), 'server')
  t.teardown(() => first.close())
  const servers = count === 1 ? [first] : [first, first.another(t, 'other', `${first.subnet}.0.3`)]
  for (const server of servers) {
    server.flags = databaseUrl ? ['--database-url', databaseUrl] : []
    await server.start()
  }
  return servers
}

/** The computers are simulated and keep no poll open, so they call often enough not to count as silent. */
async function addComputers(t, server) {
  for (let count = 0; count < 4; count++) await server.addComputer({ partitions: 4000 })
  const computers = [...server.computers.values()]
  const call = (computer) => computer.get(`computers/${computer.id}/work?after=${Date.now() * 1000}`).catch(() => null)
  const timer = setInterval(() => computers.forEach(call), 5000)
  t.teardown(() => clearInterval(timer))
}

async function addGroup(server, root) {
  const replica = { group: 'app', role: 'active', number: '0', failover: 'automatic', 'failover-lease': '600' }
  await server.admin.put(`instances/${root.guid}/children/app0`, { release: RELEASE, replica })
  return (await server.admin.get(`services/${root.title}`)).instances[1]
}

async function leaseRate(servers, actives) {
  const agents = servers.map(
    (server) =>
      new Map([...servers[0].computers].map(([id, { credential }]) => [id, new ApiCaller(server, credential)])),
  )
  return throughput(10 * GROUPS, CLIENTS, async (index) => {
    const { guid, computer } = actives[index % GROUPS]
    const agent = agents[index % servers.length].get(computer)
    const { isGranted } = await agent.post(`instances/${guid}/leases`, { epoch: 1, serial: 1, isServing: true })
    if (!isGranted) throw new Error(`${guid} got no lease`)
  })
}

async function idleShare({ folder }) {
  const { pid } = processesIn(folder).find(({ command }) => / master /.test(command))
  const before = cpuMs(pid).own
  await setTimeout(IDLE_SECONDS * 1000)
  return (cpuMs(pid).own - before) / 1000 / IDLE_SECONDS
}

async function storedBytes(server, databaseUrl) {
  if (!databaseUrl) return statSync(join(server.dir, 'master.sqlite')).size
  const size = 'select sum(pg_total_relation_size(relid)) as bytes from pg_stat_user_tables'
  return Number((await (await TestPostgres.get()).query(databaseUrl, size)).rows[0].bytes)
}

async function backUpAndRestore(server) {
  const [archive, passphrase] = [join(server.home, 'backup.age'), join(server.home, 'passphrase')]
  writeFileSync(passphrase, 'twelve or more letters')
  const timed = (verb, dir) =>
    elapsedMs(() => server.json('control-plane', verb, archive, '--dir', dir, '--passphrase-file', passphrase))
  const [backup, restore] = [await timed('backup', server.folder), await timed('restore', join(server.home, 'copy'))]
  const megabytes = readFileSync(archive).length / 1e6
  return `${(backup / 1000).toFixed(1)} s, ${megabytes.toFixed(1)} MB; restored in ${(restore / 1000).toFixed(1)} s`
}

async function measure(t, count, databaseUrl) {
  const servers = await startServers(t, count, databaseUrl)
  const [first] = servers
  await addComputers(t, first)
  const roots = []
  const requests = await throughput(SERVICES, CLIENTS, async (index) => {
    roots.push(await servers[index % count].admin.request(`service${index}`, RELEASE, { parameters }))
  })
  const bytes = await storedBytes(first, databaseUrl)
  const backup = await backUpAndRestore(first)
  const actives = []
  await throughput(GROUPS, CLIENTS, async (index) => actives.push(await addGroup(first, roots[index])))
  return [
    `new services: ${requests.toFixed(0)}/s`,
    `lease renewals: ${(await leaseRate(servers, actives)).toFixed(0)}/s`,
    `watching ${GROUPS} automatic groups: ${((await idleShare(first)) * 100).toFixed(1)}% of a core`,
    `stored for each service: ${(bytes / SERVICES).toFixed(0)} bytes`,
    `a backup of ${SERVICES} services: ${backup}`,
  ].join('\n  ')
}

report('SQLite', await scoped((t) => measure(t, 1)))
for (const count of [1, 2]) {
  const databaseUrl = await (await TestPostgres.get()).createDatabase()
  report(`PostgreSQL, masters: ${count}`, await scoped((t) => measure(t, count, databaseUrl)))
}
