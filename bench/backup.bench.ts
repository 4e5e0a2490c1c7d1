import { once } from 'node:events'
import { appendFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { readIfExists } from '#runtime/system/files'
import { member, TestCluster } from '#test/cluster'
import { curl, output, processesIn, run } from '#test/processes'
import { TestTree } from '#test/tree'
import { writeDump, writeFileTree } from './backup-data.ts'
import { elapsedMs, median, peakMemoryMb, report, scoped } from './measure.ts'
import { atMost } from './targets.ts'

const ROWS = 1_900_000
const FILES = 30_000
const FIRST_SIZES = { wire: { floor: 0.5 }, growth: { floor: 1.05 } }
const only = process.argv[2]
const sizeOf = async (folder) => Number.parseInt(await output('du', ['-sb', folder]), 10)

async function untilLogged(file, text) {
  const deadline = Date.now() + 1_800_000
  while (!(await readIfExists(file))?.includes(text)) {
    if (Date.now() > deadline) throw new Error(`${file} never said: ${text}`)
    await setTimeout(10)
  }
}

/** Backs up from the export's folder to the import's, through a PBS, and counts every byte on the wire. */
class MeteredTree {
  wire = 0

  static async start(t) {
    const ours = Object.assign(new MeteredTree(), { tree: await TestTree.create(t) })
    const { active, pbs, standby } = ours.tree
    mkdirSync(active.backup)
    active.runs('touch disk/backup')
    standby.runs('true')
    pbs.configure({ export: await ours.meter(t, active), import: await ours.meter(t, standby), 'time-limit': '3600' })
    standby.configure({ pbs: await ours.meter(t, pbs) })
    await ours.tree.start()
    return Object.assign(ours, { source: active.backup })
  }

  async meter(t, { address, url }) {
    const server = createServer({ noDelay: true }, (near) => {
      const far = connect({ host: address, port: 9443, noDelay: true })
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        from.on('data', ({ length }) => {
          this.wire += length
        })
        from.on('error', () => to.destroy()).pipe(to)
      }
    })
    await once(server.listen(9444, address), 'listening')
    t.teardown(() => server.close())
    return url.replace(':9443', ':9444')
  }

  async backUp() {
    const { tree } = this
    const [wire, size] = [this.wire, await sizeOf(tree.pbs.backup)]
    const log = join(tree.pbs.home, 'equeue.log')
    const ms = await elapsedMs(async () => untilLogged(log, `has applied backup ${(await tree.export()).id}\n`))
    const laterMs = await elapsedMs(() => tree.idle(1_800_000))
    return { ms, laterMs, wire: this.wire - wire, growth: (await sizeOf(tree.pbs.backup)) - size }
  }
}

/** Runs rdiff-backup as SlapOS does, without SSH: a pull into the archive, then a forced restore onto the import. */
async function rdiffBackup({ source, tree: { home } }) {
  const [archive, counts] = [join(home, 'rdiff'), join(home, 'counts')]
  mkdirSync(archive, { recursive: true })
  writeFileSync(counts, '')
  const size = await sizeOf(archive)
  const counted = 'dd bs=1M 2>>counts | rdiff-backup server | dd bs=1M 2>>counts # {h}'
  async function rdiff(...words) {
    const { status, stderr } = await run('rdiff-backup', ['--remote-schema', counted, ...words], { cwd: home })
    // Status 2 is rdiff-backup's warning that the restore overwrites.
    if (status !== 0 && status !== 2) throw new Error(stderr)
  }
  const ms = await elapsedMs(async () => {
    await rdiff('backup', `peer::${source}`, archive)
    await rdiff('--force', 'restore', '--at', 'now', archive, `peer::${join(home, 'rdiff-import')}`)
  })
  const wire = readFileSync(counts, 'utf8')
    .match(/^\d+(?= bytes)/gm)
    .reduce((sum, count) => sum + Number(count), 0)
  return { ms, wire, growth: (await sizeOf(archive)) - size }
}

/** The targets are ratios to rdiff-backup's figures. */
async function compare(name, ours, targets) {
  await output('sync', [])
  const mine = await ours.backUp()
  await output('sync', [])
  const peers = await rdiffBackup(ours)
  const measures = [
    ['ms', 'time', 1000, 's'],
    ['wire', 'bytes on the wire', 1e6, 'MB'],
    ['growth', 'growth of the archive', 1e6, 'MB'],
  ]
  for (const [key, title, scale, unit] of measures) {
    const [ratio, target] = [mine[key] / peers[key], targets[key]]
    const [own, other] = [mine, peers].map((result) => `${(result[key] / scale).toFixed(2)} ${unit}`)
    const later = key === 'ms' ? `, and then ${(mine.laterMs / 1000).toFixed(1)} s for the delta` : ''
    const check = target && atMost(ratio, target)
    report(`${name}: ${title}`, `${own} against rdiff-backup's ${other}: ${ratio.toFixed(3)}${later}`, check)
  }
}

async function dump(t) {
  const ours = await MeteredTree.start(t)
  const file = join(ours.source, 'dump.sql')
  writeDump(file, ROWS)
  await compare('A dump, first backup', ours, { ms: { floor: 2.2, aim: 1 }, ...FIRST_SIZES })
  writeDump(file, ROWS, { changed: 0.01 })
  await compare('1% of its rows changed', ours, {
    ms: { floor: 0.7, aim: 0.3 },
    wire: { floor: 0.1, aim: 0.08 },
    growth: { floor: 0.18, aim: 0.15 },
  })
  for (const [name, targets] of [
    ['1% more rows appended', { ms: { floor: 1.5, aim: 0.5 }, wire: { floor: 0.02 } }],
    ['Dumped again, unchanged', { ms: { floor: 0.5 }, wire: { floor: 0.01 } }],
  ]) {
    writeDump(file, ROWS * 1.01, { changed: 0.01 })
    await compare(name, ours, targets)
  }
}

async function files(t) {
  const ours = await MeteredTree.start(t)
  const paths = writeFileTree(ours.source, FILES)
  await compare(`${FILES} files, first backup`, ours, { ms: { floor: 1 }, ...FIRST_SIZES })
  for (const [index, path] of paths.entries()) {
    if (index % 100 === 0) appendFileSync(path, 'one more line\n')
    if (index % 1000 === 1) rmSync(path)
    if (index % 1000 === 2) writeFileSync(`${path}.new`, `a new file, number ${index}\n`)
  }
  await compare('1% of the files changed', ours, { ms: { floor: 0.6, aim: 0.4 }, wire: { floor: 0.02 } })
}

async function small(t) {
  const cluster = await TestCluster.withoutDemo(t)
  const service = await cluster.json('request', 'small', 'builtin:hello', '--type', 'resilient', '--wait')
  const log = join(member(service, 'PBS (hello / 1)').directory, 'var/log/equeue.log')
  // The first backup comes by itself, and no round may wait behind it.
  await cluster.json('backup', 'run', 'small')
  const times = []
  for (let round = 0; round < 9; round++) {
    await curl('-X', 'PUT', '--data', `round ${round}`, `${service.connection.url}/data/file`)
    const exportAndWait = async () => {
      const [, id] = /backup (\d+)/.exec(await output(join(member(service, 'hello0').directory, 'bin/exporter'), []))
      await untilLogged(log, `has applied backup ${id}\n`)
    }
    times.push(await elapsedMs(exportAndWait))
  }
  const figures = `median ${median(times).toFixed(0)} ms, slowest ${Math.max(...times).toFixed(0)} ms`
  report(
    'A small export, from bin/exporter until it is applied',
    figures,
    atMost(Math.max(...times), { floor: 3000, aim: 2000 }, ' ms'),
  )
}

/** Returns the highest peak memory of any one process, over two backups, a delta and a verification. */
async function peaksAt(rows) {
  return scoped(async (t) => {
    const ours = await MeteredTree.start(t)
    const peaks = { node: 0, rsync: 0 }
    const sampling = setInterval(() => {
      for (const { pid, command } of processesIn(ours.tree.home)) {
        const kind = /^\S*(node|rsync) /.exec(command)?.[1]
        try {
          if (kind) peaks[kind] = Math.max(peaks[kind], peakMemoryMb(pid))
        } catch {
          // The process has ended meanwhile.
        }
      }
    }, 200)
    for (const changed of [0, 0.001]) {
      writeDump(join(ours.source, 'dump.sql'), rows, { changed })
      await ours.backUp()
    }
    await ours.tree.pbs.call((client) => client.verify({}))
    clearInterval(sampling)
    return peaks
  })
}

async function memory() {
  const [usual, large] = [await peaksAt(ROWS), await peaksAt(10 * ROWS)]
  for (const kind of ['node', 'rsync']) {
    const figures = `${usual[kind].toFixed(0)} MB with 300 MB, ${large[kind].toFixed(0)} MB with 3 GB`
    report(`Peak memory of any ${kind} process`, figures, atMost(large[kind] - usual[kind], { floor: 40 }, ' MB more'))
  }
}

for (const [name, part] of Object.entries({ dump, files, small, memory }))
  if (!only || only === name) await scoped(part)
