import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { member } from '#test/cluster'
import { eventually, output, processesIn } from '#test/processes'
import { ResilientService } from '#test/resilient-service'
import { RowWriter, selectWithDriver } from '#test/row-writer'
import { elapsedMs, median, memoryMb, report, scoped } from './measure.ts'
import { PatroniPair } from './patroni.ts'
import { always, atLeast, atMost } from './targets.ts'

const SCALE = process.argv[2] ?? '50'
const ROUNDS = 3
const CHANGE_ROUNDS = 10
const ARCHIVING_MS = 15_000
const LONG_MS = 300_000
const seconds = (ms) => `${(ms / 1000).toFixed(1)} s`
const megabytes = async (folder) => Number.parseInt(await output('du', ['--summarize', '--bytes', folder]), 10) / 1e6
/** The peer offers its clients no TLS, so pgbench uses it on neither side. */
const pgbench = (url, ...options) => output('pgbench', [...options, url], { env: { PGSSLMODE: 'disable' } })

/** slapstack's synchronous group, with the methods of `PatroniPair`. */
class SlapstackGroup {
  static async start(t) {
    const request = await ResilientService.start(t)
    const group = new SlapstackGroup()
    group.db = await request('db', { replication: 'sync' }, 'builtin:postgres')
    await group.whole()
    return group
  }

  async whole() {
    const { db } = this
    await db.run('failover resume')
    await eventually(
      async () => (await db.look()).view.status === 'ok' && db.group.replication.quorum.length === 2,
      LONG_MS,
    )
    Object.assign(this, {
      url: db.url,
      active: db.active,
      standby: db.standby,
      pbs: member(db.view, 'PBS (postgres / 1)'),
    })
  }

  async switchOver() {
    await this.db.cluster.json('switchover', 'db')
  }

  killActive() {
    return this.db.switchOff(this.active.computer)
  }

  /** A new PBS takes a base backup at once. Returns how long that took, and the folder of its span. */
  async backUp() {
    const { db, pbs: old } = this
    await db.cluster.json('instance', 'replace', old.guid)
    await db.cluster.json('instance', 'remove', old.guid, '--yes')
    await eventually(async () => (await db.look()).view.instances.every(({ guid }) => guid !== old.guid))
    await this.whole()
    const spans = join(this.pbs.directory, 'srv', 'resilient', 'spans')
    const base = await eventually(() => {
      const bases = readdirSync(spans, { recursive: true }).filter((name) => /base-\d+/.test(name))
      return bases.find(
        (name) => statSync(join(spans, name)).mtimeMs > statSync(join(this.pbs.directory, 'etc')).birthtimeMs,
      )
    }, LONG_MS)
    const ms = Number(/base-(\d+)/.exec(base)[1]) - statSync(join(spans, base)).birthtimeMs
    return { ms, folder: join(spans, base, '..') }
  }

  async restore() {
    const { connection } = await this.db.cluster.json(
      'backup',
      'clone',
      'db',
      'now',
      'copy',
      '--param=resilient-clone-number=0',
    )
    await selectWithDriver(connection.url, 'CREATE TABLE restored ()')
  }

  async removeRestored() {
    await this.db.cluster.json('destroy', 'copy', '--yes', '--purge', '--wait')
  }

  ownProcesses() {
    return processesIn(this.db.cluster.directory).filter(({ command }) =>
      / pbs (export|import|server) |^\S*pg_receivewal /.test(command),
    )
  }
}

/** Returns the time between the last write that the old instance acknowledged and the first that the new one did. */
function pauseOf(pair, move) {
  return scoped(async (t) => {
    const { url, active, standby } = pair
    await selectWithDriver(url, 'DROP TABLE IF EXISTS written')
    await selectWithDriver(url, 'CREATE TABLE written (number int)')
    const writer = new RowWriter(t, url, [active.address, standby.address])
    await eventually(() => writer.acknowledged.length > 100)
    const undo = await move()
    await eventually(() => writer.turnsSince(0).length > 1, LONG_MS)
    const first = writer.acknowledged.findIndex(({ address }) => address === standby.address)
    await undo?.()
    await pair.whole()
    const lost = (await writer.missing(pair.url, 0, Date.now())).length
    return { ms: writer.acknowledged[first].at - writer.acknowledged[first - 1].at, lost }
  })
}

async function repeat(work) {
  const results = []
  for (let round = 0; round < ROUNDS; round++) results.push(await work())
  return results
}

async function measure(Pair) {
  return scoped(async (t) => {
    const pair = await Pair.start(t)
    await pgbench(pair.url, '--initialize', '--quiet', `--scale=${SCALE}`)
    await pair.whole()
    const backup = await pair.backUp()
    for (let round = 0; round < CHANGE_ROUNDS; round++)
      await pgbench(pair.url, '--no-vacuum', '--client=4', '--transactions=250')
    // Both sides archive the log in whole segments.
    await selectWithDriver(pair.url, 'SELECT pg_switch_wal()')
    await setTimeout(ARCHIVING_MS)
    const restoreMs = await elapsedMs(() => pair.restore())
    await pair.removeRestored()
    const spaceMb = await megabytes(backup.folder)
    const rateOf = async () =>
      Number(/^tps = ([\d.]+)/m.exec(await pgbench(pair.url, '--no-vacuum', '--client=8', '--time=10'))[1])
    const rate = median(await repeat(rateOf))
    const memory = memoryMb(pair.ownProcesses().map(({ pid }) => pid))
    const switchovers = await repeat(() => pauseOf(pair, () => pair.switchOver()))
    const failovers = await repeat(() => pauseOf(pair, () => pair.killActive()))
    const slowest = (pauses) => Math.max(...pauses.map(({ ms }) => ms))
    const lost = [...switchovers, ...failovers].reduce((sum, pause) => sum + pause.lost, 0)
    return {
      backupMs: backup.ms,
      restoreMs,
      spaceMb,
      rate,
      memory,
      switchoverMs: slowest(switchovers),
      failoverMs: slowest(failovers),
      lost,
    }
  })
}

const peer = await measure(PatroniPair)
const ours = await measure(SlapstackGroup)
const both = (key, format, name) => `${format(ours[key])}; ${name} ${format(peer[key])}`
const ratio = (key) => ours[key] / peer[key]
const inMb = (mb) => `${mb.toFixed(0)} MB`
const OF_PEER = " of the peer's"

report(
  "Writable again after the active instance's computer dies",
  both('failoverMs', seconds, 'Patroni'),
  atMost(ours.failoverMs / 1000, { floor: 12, aim: 8 }, ' s'),
  atMost(ratio('failoverMs'), { floor: 0.7, aim: 0.5 }, OF_PEER),
  always('no row is lost', ours.lost === 0),
)
report(
  'The pause of a switchover',
  both('switchoverMs', seconds, 'Patroni'),
  atMost(ours.switchoverMs / 1000, { floor: 6, aim: 1.5 }, ' s'),
  atMost(ratio('switchoverMs'), { floor: 2, aim: 1 }, OF_PEER),
)
report(
  'Transactions a second',
  both('rate', Math.round, 'Patroni'),
  atLeast(ratio('rate'), { floor: 0.6, aim: 1 }, OF_PEER),
)
report(
  'A full backup',
  both('backupMs', seconds, 'pgBackRest'),
  atMost(ratio('backupMs'), { floor: 2, aim: 1 }, OF_PEER),
)
report(
  'A restore, until it takes writes',
  both('restoreMs', seconds, 'pgBackRest'),
  atMost(ratio('restoreMs'), { floor: 4, aim: 1 }, OF_PEER),
)
report(
  'Space for a full backup and ten rounds of changes',
  both('spaceMb', inMb, 'pgBackRest'),
  atMost(ratio('spaceMb'), { floor: 1.5, aim: 1 }, OF_PEER),
)
report(
  "Memory beside the database's (PSS)",
  both('memory', inMb, 'Patroni and etcd'),
  atMost(ratio('memory'), { floor: 3, aim: 1 }, OF_PEER),
)
