import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { requestForm } from '#test/api-caller'
import { RELEASE, TestMaster } from '#test/master'
import { output } from '#test/processes'
import { elapsedMs, median, peakMemoryMb, report, scoped, throughput } from './measure.ts'
import { startSlapproxy } from './slapproxy.ts'
import { atLeast, atMost } from './targets.ts'

const CLIENTS = 16
const PARTITIONS = 4000
const PER_COMPUTER = 100
const HOST_RELEASE = 'file:///releases/frontend/software.cfg'

let titles = 0
async function request(client, { release = RELEASE, shared = false } = {}) {
  const form = requestForm(`service ${++titles}`, release, { parameters: { name: 'world', port: '8080' }, shared })
  const { status, text } = await client.slap('requestComputerPartition', form)
  if (status !== 200) throw new Error(`A request got ${status}: ${text}`)
  return /SOFTINST-\d+/.exec(text)?.[0]
}

const rate = (client, count, options) => throughput(count, CLIENTS, () => request(client, options))

async function startMaster(t) {
  const master = await TestMaster.create(t)
  await master.addComputer({ partitions: PARTITIONS, releases: [] })
  return master.admin
}

async function reconnecting(client) {
  client.reconnects = true
  const result = await rate(client, 400)
  client.reconnects = false
  return result
}

async function onFullHost(client) {
  await request(client, { release: HOST_RELEASE })
  const site = { release: HOST_RELEASE, shared: true }
  await rate(client, 1000, site)
  return rate(client, 500, site)
}

/** Each server gets these calls, in this order. */
const PHASES = [
  { name: 'The first 1,000 new requests after its start', measure: (client) => rate(client, 1000) },
  { name: 'The next 2,500', measure: (client) => rate(client, 2500), target: { floor: 8, aim: 10 } },
  { name: 'With a connection for each call, TLS for slapstack and plain for slapproxy', measure: reconnecting },
  { name: 'New shared instances, on a host that has 1,000', measure: onFullHost, target: { floor: 35, aim: 50 } },
]

function runPhases(start) {
  return scoped(async (t) => {
    const client = await start(t)
    for (const url of [RELEASE, HOST_RELEASE]) {
      await client.slap('supplySupply', { url, computer_id: 'COMP-1', state: 'available' })
    }
    const rates = []
    for (const { measure } of PHASES) rates.push(await measure(client))
    return rates
  })
}

async function besideSlapproxy() {
  // slapproxy goes first, which also warms up this client.
  const theirRates = await runPhases((t) => startSlapproxy(t, PARTITIONS))
  const ourRates = await runPhases(startMaster)
  for (const [index, { name, target }] of PHASES.entries()) {
    const [ours, theirs] = [ourRates[index], theirRates[index]]
    const figures = `slapstack ${ours.toFixed(0)}/s, slapproxy ${theirs.toFixed(1)}/s: ${(ours / theirs).toFixed(1)} times`
    report(name, figures, target && atLeast(ours / theirs, target, ' times'))
  }
}

/** Keeps a long poll open, as an agent does. */
async function follow(computer) {
  for (computer.cursor = 0; !computer.pool.destroyed; ) {
    const work = await computer.get(`computers/${computer.id}/work?after=${computer.cursor}&wait=10`).catch((error) => {
      if (!computer.pool.destroyed) throw error
    })
    computer.cursor = work?.cursor
  }
}

async function populate(t, computerCount) {
  const master = await TestMaster.create(t, { silentAfter: 30 })
  await throughput(computerCount, 4, async () => {
    follow(await master.addComputer({ partitions: PER_COMPUTER + 10 }))
  })
  await rate(master.admin, computerCount * PER_COMPUTER)
  return master
}

/** Times one call of each kind, and leaves the cluster at its size. */
async function sample(master, round) {
  const computers = [...master.computers.values()]
  const computer = computers[round % Math.min(computers.length, 10)]
  let guid: string
  const costs = {
    'a request': await elapsedMs(async () => {
      guid = await request(master.admin)
    }),
  }
  await master.admin.delete(`services/service%20${titles}`)
  await master.admin.post(`instances/${guid}/destroyed`)
  costs["an agent's poll"] = await elapsedMs(() =>
    computer.get(`computers/${computer.id}/work?after=${computer.cursor}`),
  )
  costs["a stock node's poll"] = await elapsedMs(() =>
    computer.slap('getFullComputerInformation', { computer_id: computer.id }),
  )
  return costs
}

function scale() {
  return scoped(async (t) => {
    const masters = [await populate(t, 10), await populate(t, 1000)]
    const samples = masters.map(() => [])
    for (let round = 0; round < 1500; round++) {
      for (const [index, master] of masters.entries()) samples[index].push(await sample(master, round))
    }
    for (const call of Object.keys(samples[0][0])) {
      // The first rounds only warm up the smaller master.
      const [small, large] = samples.map((all) => median(all.slice(500).map((costs) => costs[call])))
      report(
        `The median cost of ${call}, with ${PER_COMPUTER} instances on each computer`,
        `1,000 instances ${small.toFixed(2)} ms, 100,000 ${large.toFixed(2)} ms: ${(large / small).toFixed(2)} times`,
        atMost(large / small, { floor: 1.5 }, ' times'),
      )
    }
    const memory = peakMemoryMb(masters[1].service.pid)
    const target = atMost(memory, { floor: 360, aim: 300 }, ' MB')
    report("The larger master's peak memory, with 1,000 polls open", `${memory.toFixed(0)} MB`, target)
  })
}

/** wrk takes little of the two cores, which a client in Node.js would share evenly with the master. */
function placements() {
  return scoped(async (t) => {
    const master = await TestMaster.create(t, { silentAfter: 600 })
    for (let count = 0; count < 25; count++) await master.addComputer({ partitions: PARTITIONS })
    const { token } = await master.admin.post('tokens', { name: 'bench' })
    const script = join(master.home, 'requests.lua')
    async function run(name, seconds) {
      const body = JSON.stringify({ release: RELEASE, parameters: { name: 'world', port: '8080' } })
      const call = `wrk.format('PUT', '/v1/services/${name}' .. count, { Authorization = 'Bearer ${token}' }, '${body}')`
      writeFileSync(script, `count = 0\nrequest = function() count = count + 1; return ${call} end`)
      const text = await output('wrk', ['-t1', '-c100', `-d${seconds}s`, '--timeout', '20s', '-s', script, master.url])
      if (/Non-2xx|Socket errors/.test(text)) throw new Error(text)
      return Number(/Requests\/sec:\s+(\S+)/.exec(text)[1])
    }
    await run('warm', 4)
    const rate = await run('service', 10)
    const { items } = await master.admin.get('computers')
    if (!items.some(({ freePartitions }) => freePartitions > 0)) throw new Error('Not all were placed.')
    // The aim is the rate of Nomad's million-container run.
    const target = atLeast(rate, { floor: 700, aim: 3750 }, '/s')
    report('Services made and placed over REST, from 100 connections', `${rate.toFixed(0)}/s`, target)
  })
}

const PARTS = { slapproxy: besideSlapproxy, scale, placements }
const asked = process.argv.slice(2)
for (const [name, part] of Object.entries(PARTS)) if (asked.length === 0 || asked.includes(name)) await part()
