import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { eventually } from '#test/processes'
import { TestTree } from '#test/tree'
import { costOf } from '../cost.ts'
import { report, scoped } from '../measure.ts'
import { always } from '../targets.ts'
import { atBothSizes, CONSTANT, LINEAR, reportGrowth } from './ratios.ts'

/** The default is low, since writing and deleting the files takes the disk minutes at 10,000. */
const FILES = Number(process.env.FILES ?? 3000)
/** A manifest names every file, and a delta is checked with two of them in memory. */
const KB_FOR_A_FILE = 1
const TIMEOUT_MS = 600_000
const WHOLE_EVERY = 100
const SAMPLED_BACKUPS = 10

const processesOf = ({ members, home }) => ({ pids: members.map((member) => member.process.pid), folder: home })

/** Waits for a line in the PBS's log, since asking the PBS would add to its CPU time. */
async function untilLogged({ pbs }, text) {
  const deadline = Date.now() + TIMEOUT_MS
  while (!readFileSync(join(pbs.home, 'equeue.log'), { encoding: 'utf8', flag: 'a+' }).includes(text)) {
    if (Date.now() > deadline) throw new Error(`The PBS never said: ${text}`)
    await setTimeout(10)
  }
}

/** Takes a backup, and waits until the import has applied it and the version before it is a delta or stays whole. */
async function backUp(tree) {
  const { id } = await tree.export()
  await untilLogged(tree, `has applied backup ${id}\n`)
  if ((id - 1) % WHOLE_EVERY !== 0) await untilLogged(tree, `backup ${id - 1} is kept as a delta\n`)
}

async function download({ pbs }, id) {
  let bytes = 0
  await pbs.call(async (client) => {
    for await (const chunk of await client.filesOf(id)) bytes += chunk.length
  })
  if (bytes === 0) throw new Error(`Backup ${id} came empty.`)
}

/** The release's own exporter and importer are not measured, so they do nothing. */
async function startTree(t) {
  const tree = await TestTree.create(t)
  mkdirSync(tree.active.backup)
  tree.active.runs('touch disk/backup')
  tree.standby.runs('true')
  return tree.start()
}

function writeTinyFiles(root, count, { every, text }) {
  for (let index = 0; index < count; index += every) {
    const folder = join(root, `folder${Math.floor(index / 100)}`)
    mkdirSync(folder, { recursive: true })
    writeFileSync(join(folder, `file${index}`), `${text} ${index}\n`)
  }
}

async function costsOfFiles(t, count) {
  const tree = await startTree(t)
  const processes = processesOf(tree)
  writeTinyFiles(tree.active.backup, count, { every: 1, text: 'first' })
  const first = await costOf(processes, () => backUp(tree))
  writeTinyFiles(tree.active.backup, count, { every: 100, text: 'changed' })
  const next = await costOf(processes, () => backUp(tree))
  const restore = await costOf(processes, () => download(tree, 1))
  return { 'the first backup': first, 'the next, with 1% changed': next, 'restoring from a delta': restore }
}

export async function files() {
  const costs = await atBothSizes(FILES, (count) => scoped((t) => costsOfFiles(t, count)))
  for (const step of Object.keys(costs[0])) {
    const targets = { time: LINEAR, heldMb: (9 * FILES * KB_FOR_A_FILE) / 1000 }
    const both = costs.map((cost) => cost[step])
    reportGrowth(`${FILES} and ${10 * FILES} files: ${step}`, both, targets)
  }
}

async function repeat(count, work) {
  for (let round = 0; round < count; round++) await work()
}

export async function versions(t) {
  const tree = await startTree(t)
  const processes = processesOf(tree)
  writeTinyFiles(tree.active.backup, 20, { every: 1, text: 'first' })
  let made = 0
  function addVersion() {
    writeFileSync(join(tree.active.backup, 'changing'), `version ${++made}\n`)
    return backUp(tree)
  }
  const list = () => tree.pbs.call((client) => repeat(200, () => client.pbsStatus()))

  const costs = await atBothSizes(30, async (count) => {
    await repeat(count - SAMPLED_BACKUPS - made, addVersion)
    const backups = await costOf(processes, () => repeat(SAMPLED_BACKUPS, addVersion))
    await tree.idle()
    const kept = (await tree.ids()).length
    if (kept !== count) throw new Error(`The archive has ${kept} versions, and not ${count}.`)
    const listing = await costOf(processes, list)
    const newest = await costOf(processes, () => repeat(20, () => download(tree, count)))
    const oldest = await costOf(processes, () => download(tree, 1))
    return { backups, listing, newest, oldest }
  })
  for (const [key, step, time] of [
    ['backups', `${SAMPLED_BACKUPS} more backups`, CONSTANT],
    ['listing', '200 listings', LINEAR],
    ['newest', '20 restores of the newest', CONSTANT],
    // These restores go through 29 deltas and through 99, after which a version stays whole.
    ['oldest', 'a restore of the oldest', 5],
  ]) {
    const both = costs.map((cost) => cost[key])
    reportGrowth(`30 and 300 versions: ${step}`, both, { time })
  }
  const countScratch = () => readdirSync(join(tree.pbs.backup, 'scratch')).length
  // A restore clears its scratch space after its last byte has gone out.
  await eventually(() => countScratch() === 0, 10_000).catch(() => undefined)
  const left = countScratch()
  const runs = (await tree.pbs.curl('/v1/feeds/pull')).stdout.split('<entry>').length - 1
  report(
    'After 300 versions',
    `${left} entries in scratch, ${runs} pulls in the feed`,
    always('none, and at most 200', left === 0 && runs > 0 && runs <= 200),
  )
}
