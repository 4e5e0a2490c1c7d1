import { createHash } from 'node:crypto'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import fc from 'fast-check'
import t from 'tap'
import { output } from '#test/processes'
import { TestTree } from '#test/tree'

// SEED varies the workload, and RUNS is the number of its backups.
const seed = Number(process.env.SEED ?? 1)
const runs = Number(process.env.RUNS ?? 8)

const tree = (await TestTree.create(t)).mirrorsFolders()
const { active, pbs, standby } = tree
const at = (root, path) => Buffer.concat([Buffer.from(`${root}/`), Buffer.from(path, 'latin1')])

/** Lists each name with its kind, mode and content, and for a hard link the file's first name. */
function stateOf(root, folder = '.', firstNames = new Map()) {
  const names = fs.readdirSync(at(root, folder), 'latin1').sort()
  return names.flatMap((name) => {
    const path = `${folder}/${name}`
    const stats = fs.lstatSync(at(root, path))
    const line = `${JSON.stringify(path)} ${stats.mode.toString(8)}`
    if (stats.isSymbolicLink()) return `${line} ${fs.readlinkSync(at(root, path))}`
    if (stats.isDirectory()) return [line, ...stateOf(root, path, firstNames)]
    if (firstNames.has(stats.ino)) return `${line} is ${firstNames.get(stats.ino)}`
    firstNames.set(stats.ino, path)
    const content = fs.readFileSync(at(root, path))
    return `${line} ${createHash('md5').update(content).digest('hex')}`
  })
}

// Files have few sizes and one time, so that most changes show only in a file's content, inode and ctime.
const contentOf = (number) => Buffer.alloc(number % 4 === 0 ? 150_000 : 8, `${number} `)
const keepTime = (file) => fs.utimesSync(file, 1e9, 1e9)
const NAMES = ['a', 'b', 'c', '#d', '-\n\\\xe9*']
const spare = join(active.home, 'spare')

function pathsOf(kind, folder = '.') {
  return fs.readdirSync(at(active.data, folder), 'latin1').flatMap((name) => {
    const path = `${folder}/${name}`
    const stats = fs.lstatSync(at(active.data, path))
    return [...(kind(stats) ? [path] : []), ...(stats.isDirectory() ? pathsOf(kind, path) : [])]
  })
}

const choose = (paths, number) => at(active.data, paths.sort()[number % paths.length] ?? 'none')
const anyFile = (number) =>
  choose(
    pathsOf((stats) => stats.isFile()),
    number,
  )
const anything = (number) => choose(pathsOf(Boolean), number)
function anyName(number) {
  const folders = ['.', ...pathsOf((stats) => stats.isDirectory())]
  const paths = folders.flatMap((folder) => NAMES.map((name) => `${folder}/${name}`))
  return choose(paths, number)
}

function prepare(content) {
  fs.writeFileSync(spare, content)
  keepTime(spare)
  return spare
}

function discard(path) {
  fs.renameSync(path, spare)
  fs.rmSync(spare, { recursive: true })
}

/** Each change yields whenever the folder has a new state. */
const CHANGES = {
  *create(x, y) {
    yield fs.renameSync(prepare(contentOf(y)), anyName(x))
  },
  *overwrite(x, y) {
    const file = anyFile(x)
    yield fs.writeFileSync(file, `${y}`.padEnd(8), { flag: 'r+' })
    keepTime(file)
  },
  *append(x) {
    yield fs.appendFileSync(anyFile(x), 'more', { flag: fs.constants.O_APPEND | fs.constants.O_WRONLY })
  },
  *link(x, y) {
    fs.linkSync(anyFile(x), spare)
    yield fs.renameSync(spare, y % 2 ? anyName(y) : anyFile(y))
  },
  *breakLink(x) {
    const file = choose(
      pathsOf((stats) => stats.isFile() && stats.nlink > 1),
      x,
    )
    yield fs.renameSync(prepare(fs.readFileSync(file)), file)
  },
  *rename(x, y) {
    yield fs.renameSync(anything(x), anyName(y))
  },
  *swap(x, y) {
    const [one, other] = [anyFile(x), anyFile(y)]
    yield fs.renameSync(one, spare)
    yield fs.renameSync(other, one)
    yield fs.renameSync(spare, other)
  },
  *remove(x) {
    yield discard(anything(x))
  },
  *becomeFolder(x) {
    const path = anything(x)
    yield discard(path)
    yield fs.mkdirSync(path)
  },
  *becomeLink(x, y) {
    const path = anything(x)
    yield discard(path)
    yield fs.symlinkSync(['a', '..', '/nowhere'][y % 3], path)
  },
  *chmod(x, y) {
    yield fs.chmodSync(anyFile(x), [0o600, 0o644, 0o755][y % 3])
  },
}

/** Applies changes, and adds each state of the folder to `states`. A change that does not fit the folder is dropped. */
async function apply(changes, states) {
  for (const [name, x, y] of changes) {
    try {
      for (const _step of CHANGES[name](x, y)) {
        states.push(stateOf(active.data).join('\n'))
        await setTimeout(y % 8)
      }
    } catch (error) {
      if (!/^(ENOENT|EISDIR|ENOTDIR|ENOTEMPTY|EINVAL)$/.test(error.code)) throw error
    }
    fs.rmSync(spare, { recursive: true, force: true })
  }
}

// The exporter's first two calls of rsync are slow, and each runs beside a burst of changes.
const rsync = (await output('sh', ['-c', 'command -v rsync'])).trim()
const [wanted, begun] = ['wanted', 'begun'].map((name) => join(active.home, name))
const SLOW_RSYNC = `#!/bin/sh
mv wanted begun 2>/dev/null
${rsync} --bwlimit=4000 "$@"
status=$?
while [ -e begun ]; do sleep 0.01; done
exit $status
`
fs.mkdirSync(join(active.home, 'bin'))
fs.writeFileSync(join(active.home, 'bin', 'rsync'), SLOW_RSYNC, { mode: 0o755 })
active.runs(`PATH="$PWD/bin:$PATH" ${active.folderCommand()}`)

async function backUpDuring(bursts, states) {
  let isOver = false
  if (bursts.length > 0) fs.writeFileSync(wanted, '')
  const backingUp = tree.backUp().finally(() => {
    isOver = true
  })
  for (const [index, burst] of bursts.entries()) {
    while (!isOver && !fs.existsSync(begun)) await setTimeout(2)
    if (isOver) break
    await apply(burst, states)
    if (index + 1 < bursts.length) fs.writeFileSync(wanted, '')
    fs.rmSync(begun)
  }
  fs.rmSync(wanted, { force: true })
  return backingUp
}

const names = [...Object.keys(CHANGES), 'create', 'create', 'create', 'link', 'link', 'breakLink', 'overwrite']
const number = fc.noBias(fc.nat(9999))
const changes = fc.array(fc.tuple(fc.constantFrom(...names), number, number), { minLength: 1, maxLength: 8 })
const rounds = fc.sample(fc.tuple(changes, fc.array(changes, { maxLength: 2 })), { seed, numRuns: runs })

active.configure({ 'allow-empty': 'true' })
for (const folder of ['a', 'b', 'b/a']) fs.mkdirSync(join(active.data, folder))
for (const [index, path] of ['c', 'a/a', 'a/b', 'b/b', 'b/a/c'].entries()) {
  fs.renameSync(prepare(contentOf(index)), join(active.data, path))
}
fs.linkSync(join(active.data, 'a/b'), join(active.data, 'a/c'))
await tree.start()

const backedUp = new Map()

t.test('the standby always has a state that the source really had', async (t) => {
  for (const [index, [between, bursts]] of rounds.entries()) {
    await apply(between, [])
    const states = [stateOf(active.data).join('\n')]
    const { id, warnings = [] } = await backUpDuring(bursts, states)
    const state = stateOf(standby.data).join('\n')
    const expected = states.includes(state) ? state : states.at(-1)
    t.same([state, warnings], [expected, []], `round ${index + 1} of seed ${seed}`)
    backedUp.set(id, expected)
  }
})

t.test('every version in the archive is a state that the source really had', async (t) => {
  await tree.idle()
  for (const [id, state] of backedUp) {
    t.equal(stateOf(await tree.restore(id)).join('\n'), state, `backup ${id} is restored`)
    t.equal(stateOf(await tree.restoreByHand(id)).join('\n'), state, 'also by hand')
  }
  const { versions } = await pbs.call((client) => client.verify({}))
  t.same(
    versions.filter(({ damage }) => damage),
    [],
  )
})
