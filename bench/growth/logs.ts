import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { Pool } from 'undici'
import { TestCluster } from '#test/cluster'
import { startBackend, TestFrontend } from '#test/frontend'
import { eventually, processesIn, program } from '#test/processes'
import { ClusterApi, script } from '#test/release'
import { costOf, costOfProgram } from '../cost.ts'
import { report, throughput } from '../measure.ts'
import { always } from '../targets.ts'
import { atBothSizes, CONSTANT, LINEAR, reportGrowth } from './ratios.ts'

const MIB = 1024 * 1024
const LINE_BYTES = 4000

function bytesIn(folder, pattern) {
  const names = readdirSync(folder).filter((name) => pattern.test(name))
  return names.reduce((sum, name) => sum + (statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0), 0)
}

function reportDisk(name, bytes, limitMib) {
  const target = always(`at most ${limitMib} MiB`, bytes > 0 && bytes <= limitMib * MIB)
  report(name, `${(bytes / MIB).toFixed(1)} MiB`, target)
}

function findFolder(root, pattern) {
  const path = readdirSync(root, { recursive: true }).find((name) => pattern.test(name))
  return dirname(join(root, path))
}

/** The router's time includes its answer to each request. */
export async function frontendLogs(t) {
  const front = await TestFrontend.start(t)
  const backend = await startBackend(t, { answer: (_request, response) => response.end() })
  const { guid } = await front.site('busy', { url: backend.url, 'https-only': 'false' })
  const pool = new Pool(`http://${front.node.address}:8080`)
  t.teardown(() => pool.destroy())
  async function visit(path) {
    const headers = { host: 'busy.test', 'user-agent': 'x'.repeat(LINE_BYTES) }
    const { statusCode, body } = await pool.request({ method: 'GET', path, headers })
    await body.dump()
    if (statusCode !== 200) throw new Error(`A visit got ${statusCode}.`)
  }
  await throughput(500, 8, () => visit('/warm'))
  const siteLogs = await eventually(() => findFolder(front.node.directory, new RegExp(`${guid}/access.log$`, 'i')))
  const spool = findFolder(front.node.directory, /spool\/access.log$/)

  const costs = await atBothSizes(2500, (count) =>
    costOf({ pids: [front.pidOf(/frontend router/)] }, async () => {
      await throughput(count, 8, () => visit('/'))
      await visit(`/after-${count}`)
      await eventually(() => readFileSync(join(siteLogs, 'access.log'), 'latin1').includes(`/after-${count} `))
    }),
  )
  reportGrowth("10 and 100 MB of Caddy's log, sorted by the router", costs, { time: LINEAR })
  reportDisk("Caddy's log on disk after that", bytesIn(spool, /^access/), 2 * 32)
  reportDisk("The site's access log on disk after that", bytesIn(siteLogs, /^access/), 2 * 5)
}

/** Prints as many lines of 100 bytes as the file "order" says. */
const NOISY_SERVICE = `while sleep 0.05; do
  [ -s order ] || continue
  count=§(cat order); rm order
  seq -f %099.0f §count; echo "printed §count"
done`

export async function serviceLogs(t) {
  const cluster = await TestCluster.withoutDemo(t, '--nodes', '1')
  const driver = new ClusterApi(t, cluster)
  const release = await driver.release('talker', script('talker', 'etc/service/talker', NOISY_SERVICE))
  const { directory, guid } = await driver.deploy('talker', release)
  const folder = findFolder(join(cluster.directory, 'nodes/COMP-1/log'), /talker\.log$/)
  const supervisor = processesIn(cluster.directory).find(({ command }) => /supervisord/.test(command)).pid
  const { master, 'COMP-1': agent } = cluster.facts.pids
  const endsWith = async (text) =>
    (await driver.get(`instances/${guid}/logs?lines=1`)).items.some((item) => item.text === text)

  async function read(count) {
    const command = await costOfProgram([program, 'logs', 'talker', '-n', '1000', '--cfg', cluster.cfg])
    if (!command.stdout.includes(`printed ${count}\n`)) throw new Error(`The last line is missing. ${command.log}`)
    return command
  }
  const costs = await atBothSizes(100_000, async (count) => {
    const writing = await costOf({ pids: [supervisor] }, async () => {
      writeFileSync(join(directory, 'order'), `${count}`)
      await eventually(() => endsWith(`printed ${count}\n`), 120_000)
    })
    const commands = []
    const serving = await costOf({ pids: [master, agent] }, async () => {
      for (let round = 0; round < 5; round++) commands.push(await read(count))
    })
    const cpuMs = commands.reduce((sum, command) => sum + command.cpuMs, serving.cpuMs)
    const peakMb = Math.max(serving.peakMb, ...commands.map((command) => command.peakMb))
    return { writing, reading: { ...serving, cpuMs, peakMb } }
  })
  const [writing, reading] = ['writing', 'reading'].map((key) => costs.map((cost) => cost[key]))
  reportGrowth("10 and 100 MB of a service's output, taken by supervisord", writing, { time: LINEAR })
  reportGrowth('Five times "slapstack logs -n 1000" after each', reading, { time: CONSTANT })
  // supervisord rotates after the write that passes the limit, which is one pipe's content at most.
  reportDisk("The service's log on disk after that", bytesIn(folder, /talker/), 2 * 5.1)
}
