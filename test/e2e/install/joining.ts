import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { member } from '#test/cluster'
import { createNetwork, IPV4, IPV6, SERVER_NAME, userFlags } from '#test/network'
import { curl, eventually, processesIn, run } from '#test/processes'
import { NEVER } from '#test/tree'

const addMachine = await createNetwork(t)
const server = await addMachine(0)
const four = await addMachine(1)
const six = await addMachine(2, server.ipv6)
const admin = (...parameters) => server.run(...parameters, '--cfg', join(server.folder, 'slapos-client.cfg'))
const json = async (...parameters) => JSON.parse((await admin(...parameters, '--json')).stdout)
const printedJoin = (text) => /^ {2}slapstack (join .*)$/m.exec(text)[1].split(' ')
const addressesOf = (machine) => machine.ip(['address show dev eth0'])

t.test('one command sets up a master, and the one that it prints enrols a machine over IPv6', async (t) => {
  const { output } = await server.start('server', '--name', SERVER_NAME).ready()
  t.match(output, `The console is at https://${SERVER_NAME}:5443/#/login/`)
  t.notMatch(output, 'Warning')
  const joined = await six.start(...printedJoin(output), ...userFlags()).ready()
  t.match(joined.output, `This machine is COMP-1, with 10 partitions, from ${IPV6}:`)
})

t.test('a wrong pin or a taken address is refused, and does not cost the token', async (t) => {
  const [verb, url, token] = printedJoin((await admin('computer', 'token')).stderr)
  const attempt = (given, ...options) => four.run(verb, url, given, '--dir', four.folder, ...options)
  const otherPin = token.replace(/.$/, (digit) => (digit === '0' ? '1' : '0'))
  t.match(await attempt(otherPin), { status: 1, stderr: 'does not have the CA that the token names' })
  t.match(await attempt(token.slice(0, -5)), { status: 1, stderr: 'not a whole enrolment token' })
  t.match(await attempt(token, '--address', six.ipv4), { status: 1, stderr: `${six.ipv4} belongs to another machine` })
  t.match(await attempt(token, '--address', '10.214.0.1'), { status: 1, stderr: 'lies in no network of this machine' })

  const options = ['--title', 'four', '--address', `${IPV4}.1.11-${IPV4}.1.16`, ...userFlags()]
  t.match((await four.start(verb, url, token, ...options).ready()).output, 'COMP-2, with 6 partitions')
})

t.test('draining a computer moves its resilient services, and loses no write', async (t) => {
  const parameters = [`--param=resiliency-backup-periodicity=${NEVER}`, '--sla=computer_guid=COMP-1']
  const before = await json('request', 'shop', 'builtin:hello', '--type', 'resilient', ...parameters, '--wait')
  t.match(before.connection.url, `http://${IPV4}.1.11:`)
  await curl('--fail', '-X', 'PUT', '--data', 'last write', `${before.connection.url}/data/note`)

  t.has(await json('computer', 'drain', 'COMP-2'), { moved: [{ service: 'shop' }], failed: [] })
  const after = await json('info', 'shop')
  t.match(after.connection.url, `http://[${IPV6}:`)
  t.equal(await curl(`${after.connection.url}/data/note`), 'last write')
  t.equal(member(after, 'hello1').computer, 'COMP-1', 'the fresh standby avoids it')
  const stuck = await admin('computer', 'drain', 'COMP-1')
  t.match(stuck, { status: 1, stdout: 'Not switched over: shop (of admin). It has no standby on another' })
})

t.test('after a reboot, the agent needs no option and brings its addresses back', async (t) => {
  const { connection, instances } = await json('info', 'shop')
  await six.command.stop()
  t.match(await six.run('node', 'stop', '--dir', six.folder), { status: 0 })
  t.same(processesIn(six.folder), [])
  await six.ip(['address flush dev eth0 deprecated'])
  t.notMatch(await addressesOf(six), instances[0].address)
  six.start('node')
  t.equal(await eventually(() => curl('--fail', '--max-time', '2', `${connection.url}/data/note`)), 'last write')
})

t.test('systemd accepts the generated units, and a resumed server prints no token', async (t) => {
  const folder = join(server.folder, '..', 'units')
  for (const machine of [server, six]) await machine.run('systemd', '--dir', machine.folder, '--to', folder)
  const units = readdirSync(folder)
  t.same(units, ['slapstack-node.service', 'slapstack-server.service', 'slapstack-services.service'])
  t.match(readFileSync(join(folder, units[0]), 'utf8'), `"node" "--dir" "${six.folder}"`)
  t.same(await run('systemd-analyze', ['verify', ...units], { cwd: folder }), { status: 0, stdout: '', stderr: '' })

  t.equal(await server.command.stop(), 0)
  t.notMatch((await server.start('server').ready()).output, /join|login/)
  t.equal((await json('computer', 'list')).length, 2)
})
