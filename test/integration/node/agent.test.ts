import { X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { createSelfSignedCertificate } from '#pki/certificates'
import { generateKey } from '#pki/keys'
import { isValidAt } from '#pki/validity'
import { DAY, HOUR } from '#runtime/time'
import { stopServices } from '#services/node/supervisor/without-agent'
import { Clocks } from '#test/clocks'
import { TestMaster } from '#test/master'
import { curl, eventually, launch, processesIn, program, run } from '#test/processes'
import { writeFiles, writeProfiles } from '#test/scratch'

const master = await TestMaster.create(t)
const folder = join(master.home, 'node')
const tokenFile = join(master.home, 'token')
const addresses = [1, 2, 3].flatMap((index) => ['--address', `${master.subnet}.1.${index}`])
const options = ['node', '--dir', folder, '--master-url', master.url, '--ca-file', master.caFile, ...addresses]
writeFileSync(tokenFile, (await master.admin.post('enrolment-tokens', {})).token)
t.teardown(() => stopServices(folder))

let stopAgent: (signal?: string) => unknown
function startAgent(file = program, env = {}) {
  const agent = launch(process.execPath, [file, ...options, '--token-file', tokenFile], { stdio: 'ignore', env })
  const closed = once(agent, 'close')
  stopAgent = (signal) => agent.kill(signal) && closed
}
t.teardown(() => stopAgent())

const servers = () => processesIn(folder).filter(({ command }) => command.includes('server.mjs'))
const settled = (title) =>
  eventually(async () => {
    const service = await master.admin.get(`services/${title}`)
    return service.status === 'ok' && service
  })

startAgent()
await eventually(() => master.admin.post('computers/COMP-1/releases', { release: 'builtin:hello' }))
await master.admin.request('web', 'builtin:hello')
await master.admin.request('resting', 'builtin:hello', { state: 'stopped' })
const { url } = (await settled('web')).connection
await settled('resting')

t.test("an instance's certificate from a clock that was ahead is replaced with no run of its profile", async (t) => {
  const { guid, partition } = await master.admin.get('instances/SOFTINST-1')
  const key = await generateKey()
  const early = await createSelfSignedCertificate(key, { name: guid }, { now: Date.now() + 2 * HOUR, lifetimeMs: DAY })
  await stopAgent()
  const files = writeFiles(join(folder, 'credentials', partition), { 'instance.key': key, 'instance.crt': early })
  startAgent()
  const held = () => new X509Certificate(readFileSync(join(files, 'instance.crt')))
  await eventually(() => isValidAt(held(), Date.now()))
  t.ok(held().checkIssued(new X509Certificate(readFileSync(master.caFile))))
})

/** Requests a service that runs slapstack's own program. Returns a function that lists the ids of its processes. */
async function requestScheduler() {
  const files = writeProfiles(join(master.home, 'scheduler'), {
    'software.cfg':
      '[buildout]\nparts = a\n[a]\nrecipe = slapos.recipe.build:download\nurl = in\ndestination = instance.cfg',
    in: '[buildout]\nparts = cron\n[cron]\nrecipe = slapos.cookbook:cron',
  })
  const release = join(files, 'software.cfg')
  await master.admin.post('computers/COMP-1/releases', { release })
  await master.admin.request('scheduler', release)
  const [{ directory }] = (await settled('scheduler')).instances
  return () => processesIn(directory).filter(({ command }) => command.includes('slapstack.js cron'))
}

t.test("a second agent is refused, and an upgrade restarts only slapstack's own programs", async (t) => {
  const schedulers = await requestScheduler()
  const [oldScheduler] = schedulers()
  const before = servers()
  t.match(await run(process.execPath, [program, ...options]), { status: 1, stderr: /already running/ })

  const newer = join(master.home, 'newer')
  cpSync(dirname(program), newer, { recursive: true })
  writeFileSync(join(newer, 'build.json'), JSON.stringify({ version: '9.0.0', id: 'newer' }))
  const unused = writeFiles(join(folder, 'program', 'unused'), { 'slapstack.js': '' })
  await stopAgent('SIGKILL')
  await master.service.stop()
  startAgent(join(newer, 'slapstack.js'))
  await eventually(() => !existsSync(unused))
  t.same(schedulers(), [oldScheduler], 'the new agent alone restarts nothing')

  await master.start()
  const runs = async () => (await master.admin.get('instances/SOFTINST-1/logs')).items[0].text.match(/Running/g).length
  await eventually(async () => (await runs()) === 2)
  await eventually(() => schedulers()[0].command.includes('/program/newer'))
  await settled('web')
  await settled('scheduler')
  const upgraded = schedulers()
  await master.admin.request('scheduler', join(master.home, 'scheduler', 'software.cfg'), { parameters: { a: 'b' } })
  await settled('scheduler')
  t.same(schedulers(), upgraded, 'a later request restarts nothing')
  t.same([servers(), before.length], [before, 1])
})

t.test('after a reboot with the master down, what was started starts', async (t) => {
  await stopAgent('SIGKILL')
  await master.service.stop()
  for (const { pid } of processesIn(folder).sort((a, b) => a.pid - b.pid)) await run('kill', ['-KILL', `${pid}`])
  await eventually(() => processesIn(folder).length === 0)

  startAgent()
  t.equal(await eventually(() => curl(url)), 'Hello, world')
  t.equal(servers().length, 1)
  await master.start()
  await master.admin.request('web', 'builtin:hello', { parameters: { name: 'again' } })
  await settled('web')
  t.equal(await curl(url), 'Hello, again')
})

t.test('a clock that is set ahead does not end a retention_delay', async (t) => {
  await master.admin.request('web', 'builtin:hello', { sla: { retention_delay: '1' } })
  const [{ guid, directory }] = (await settled('web')).instances
  const keptUntil = async () => {
    const { message } = await master.admin.get(`instances/${guid}`)
    return Date.parse(/keeps its data until (.*)\./.exec(message)[1])
  }
  await master.admin.delete('services/web')
  const before = await eventually(keptUntil)

  const clocks = await Clocks.create(t)
  clocks.setDay(2)
  await stopAgent()
  startAgent(program, clocks.env)
  await eventually(async () => !existsSync(directory) || (await keptUntil()) > before + DAY)
  t.ok(existsSync(directory))
})
