import { setTimeout } from 'node:timers/promises'
import { TestCluster } from '#test/cluster'
import { ClusterApi } from '#test/release'
import { cpuMs, elapsedMs, median, peakMemoryMb, report, scoped } from './measure.ts'
import { stockPassMs } from './stock-node.ts'
import { atMost } from './targets.ts'

const COUNT = 100
const IDLE_SECONDS = 120

/** Requests a service, and polls it at its partition's address until it answers. */
async function requestUntilAnswer(driver, title, pauseMs) {
  const { address } = await driver.request(title, 'builtin:hello', { parameters: { name: title } })
  for (const deadline = Date.now() + 120_000; Date.now() < deadline; await setTimeout(pauseMs)) {
    const text = await fetch(`http://${address}:8080/`).then(
      (reply) => reply.text(),
      () => '',
    )
    if (text === `Hello, ${title}`) return
  }
  throw new Error(`${title} never answered`)
}

async function startDriver(t) {
  return new ClusterApi(t, await TestCluster.withoutDemo(t, '--nodes', '1', '--partitions', `${COUNT}`))
}

async function oneAfterTheOther(t) {
  const driver = await startDriver(t)
  const times = []
  for (let index = 0; index < COUNT; index++) {
    times.push(await elapsedMs(() => requestUntilAnswer(driver, `web ${index}`, 10)))
    await driver.reaches(`web ${index}`, 'ok')
  }
  const [middle, p99] = [median(times), times.toSorted((a, b) => a - b)[Math.ceil(COUNT * 0.99) - 1]]
  report(
    `Request to answering builtin:hello, ${COUNT} times on a node that fills up`,
    `median ${middle.toFixed(0)} ms, p99 ${p99.toFixed(0)} ms`,
    atMost(middle, { floor: 1000 }, ' ms as the median'),
    atMost(p99, { floor: 2000 }, ' ms as p99'),
  )
}

async function allAtOnceThenIdle(t) {
  const driver = await startDriver(t)
  const titles = Array.from({ length: COUNT }, (_unused, index) => `web ${index}`)
  const seconds =
    (await elapsedMs(async () => {
      await Promise.all(titles.map((title) => driver.request(title, 'builtin:hello', { parameters: { name: title } })))
      while (!(await driver.get('services')).items.every(({ status }) => status === 'ok')) await setTimeout(500)
    })) / 1000
  await Promise.all(titles.map((title) => requestUntilAnswer(driver, title, 10)))
  report(
    `${COUNT} requested at once, until all have met their promises`,
    `${seconds.toFixed(1)} s`,
    atMost(seconds, { floor: 40, aim: 30 }, ' s'),
  )

  const agent = driver.cluster.facts.pids['COMP-1']
  const before = cpuMs(agent)
  await setTimeout(IDLE_SECONDS * 1000)
  const after = cpuMs(agent)
  const [own, promises] = ['own', 'children'].map((kind) => (after[kind] - before[kind]) / IDLE_SECONDS / 10)
  const memory = peakMemoryMb(agent)
  report(
    `The agent over ${IDLE_SECONDS} idle seconds, with ${COUNT} instances`,
    `${own.toFixed(2)}% of a core, and ${promises.toFixed(2)}% for the promises that it runs; ${memory.toFixed(0)} MB at its peak`,
    atMost(own, { floor: 3, aim: 2 }, '%'),
    atMost(memory, { floor: 150 }, ' MB'),
  )
}

async function stock(t) {
  const time = await stockPassMs(t, 7)
  report(
    'One pass of the stock "slapos node instance" with one such instance to deploy',
    `median ${time.toFixed(0)} ms`,
  )
}

const PARTS = { single: oneAfterTheOther, crowd: allAtOnceThenIdle, stock }
const asked = process.argv.slice(2)
for (const [name, part] of Object.entries(PARTS)) if (asked.length === 0 || asked.includes(name)) await scoped(part)
