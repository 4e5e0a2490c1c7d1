import { once } from 'node:events'
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import SQLite from 'better-sqlite3'
import t from 'tap'
import { isRoot, launch, NOBODY, output, program, run } from '#test/processes'
import { scratch } from '#test/scratch'
import { flipBit, listingOf } from '#test/tree'

/** A service's folder, its export, and a standby's folder that imports that export. */
function folders(t) {
  const home = scratch(t)
  const [data, backup, standby] = ['data', 'backup', 'standby'].map((name) => join(home, name))
  for (const folder of [data, standby]) mkdirSync(folder)
  const self = { home, data, backup, standby, prefix: [], env: {} }
  self.sh = (script, cwd = data) => output('sh', ['-ec', script], { cwd })
  /** Returns its warnings. */
  self.mirror = async (direction, folder) => {
    const options = ['--partition', home, '--data', folder, '--backup', backup, '--exclude-from', join(home, 'exclude')]
    const [command, ...rest] = [...self.prefix, process.execPath, program, 'pbs', `${direction}-folder`, ...options]
    const { status, stderr } = await run(command, rest, { env: self.env, cwd: home })
    if (status !== 0) throw new Error(stderr)
    return stderr
  }
  self.export = () => self.mirror('export', data)
  self.import = () => self.mirror('import', standby)
  /** Runs a script after each of the exporter's calls of rsync. */
  self.afterRsync = async (script) => {
    const rsync = (await self.sh('command -v rsync')).trim()
    writeFileSync(join(home, 'rsync'), `#!/bin/sh\n${rsync} "$@" || exit\ncd data\n${script}\n`, { mode: 0o755 })
    self.env = { PATH: `${home}:${process.env.PATH}` }
  }
  return self
}

const stampOf = (path) => ['ino', 'ctimeNs'].map((field) => statSync(path, { bigint: true })[field])

t.test('only what has changed is copied, to the nanosecond, in both directions', async (t) => {
  const { data, backup, standby, sh, ...folder } = folders(t)
  await sh('mkdir d; echo 1 >d/changed; echo 1 >same; ln -s same link; chmod 555 d')
  await folder.export()
  const before = stampOf(join(backup, 'same'))
  await flipBit(join(data, 'd/changed'))
  t.equal(await folder.export(), '')
  t.equal(await listingOf(backup), await listingOf(data))
  t.same(stampOf(join(backup, 'same')), before)

  await folder.import()
  const imported = stampOf(join(standby, 'same'))
  await flipBit(join(standby, 'd/changed'))
  await folder.import()
  t.equal(await listingOf(standby), await listingOf(data), "a change to the standby's own file is undone")
  t.same(stampOf(join(standby, 'same')), imported)
  const times = 'find . -printf "%T@ %p\\n" | sort'
  t.equal(await sh(times, standby), await sh(times))

  await flipBit(join(standby, 'same'))
  await folder.mirror('export', standby)
  await folder.mirror('import', data)
  t.equal(await listingOf(data), await listingOf(standby), 'also once the two have changed roles')
})

t.test('a write through a memory map is noticed', async (t) => {
  const { data, backup, ...folder } = folders(t)
  writeFileSync(join(data, 'mapped'), '0')
  const script = `import mmap, sys
with open('mapped', 'r+b') as file, mmap.mmap(file.fileno(), 1) as memory:
    for line in sys.stdin.buffer: memory[0] = line[0]; print(flush=True)`
  const writer = launch('python3', ['-c', script], { cwd: data, stdio: 'pipe' })
  t.teardown(() => writer.stdin.end())
  for (const digit of ['1', '2']) {
    writer.stdin.write(`${digit}\n`)
    await once(writer.stdout, 'data')
    await folder.export()
    t.equal(readFileSync(join(backup, 'mapped'), 'utf8'), digit)
  }
})

t.test('a folder that never rests gives a warning only for files that may be torn or lost', async (t) => {
  const { data, backup, sh, afterRsync, ...folder } = folders(t)
  await sh('for name in log replaced rewritten gone; do echo 0 >$name; done')
  const ordinary = 'echo $$ >>log; echo $$ >next; mv next replaced; echo >upload$$; rm -f gone'
  await afterRsync(ordinary)
  t.equal(await folder.export(), '')
  t.ok(readFileSync(join(data, 'log'), 'utf8').startsWith(readFileSync(join(backup, 'log'), 'utf8')))
  await afterRsync(`${ordinary}; echo $$ >rewritten`)
  t.match(await folder.export(), /^The backup may lack "rewritten", or hold a mix of old and new content/)
  await afterRsync('')
  t.equal(await folder.export(), '')
  t.equal(await listingOf(backup), await listingOf(data))
})

t.test('what cannot be read is named, keeps its earlier copy, and costs no other file', async (t) => {
  const folder = folders(t)
  const { data, backup, sh } = folder
  await sh('mkdir closed fixed; echo 1 | tee secret closed/file fixed/file; chmod 555 fixed')
  if (isRoot) folder.prefix = ['unshare', `--map-user=${NOBODY}`, `--map-group=${NOBODY}`]
  await folder.export()
  await sh('echo 2 | tee secret fixed/file never; chmod 0 secret closed never')
  t.match(await folder.export(), /^The service's user cannot read ("(secret|closed|never)",? ){3}so the backup/)
  t.equal(await sh('cat secret closed/file fixed/file', backup), '1\n1\n2\n')
  await folder.mirror('import', data)
  t.ok(existsSync(join(data, 'never')), 'nor does an import delete it')
  chmodSync(data, 0)
  await t.rejects(folder.export(), /data cannot be exported .*permission denied/)
  chmodSync(data, 0o755)
})

const ROWS = 'create table t (n, filler); insert into t values (1, zeroblob(9000)), (2, zeroblob(9000))'

function open(t, path, sql) {
  const db = new SQLite(path)
  t.teardown(() => db.close())
  return db.exec(sql)
}

function ask(t, path, sql = 'select count(*) from t') {
  const copy = join(scratch(t), 'db')
  for (const ending of ['', '-wal', '-journal']) {
    const file = Buffer.concat([Buffer.from(path), Buffer.from(ending)])
    if (existsSync(file)) writeFileSync(copy + ending, readFileSync(file))
  }
  const db = open(t, copy, '')
  return [db.pragma('integrity_check', { simple: true }), db.prepare(sql).pluck().get()]
}

for (const mode of ['wal', 'delete', 'memory']) {
  t.test(`a SQLite database in the journal mode ${mode} is whole, though it is being written`, async (t) => {
    const { data, backup, ...folder } = folders(t)
    const name = Buffer.from('/state \xe9\n.bin ', 'latin1')
    const script = `import os, random, sqlite3, time
db = sqlite3.connect(os.fsdecode(bytes.fromhex('2e${name.toString('hex')}')), isolation_level=None, timeout=60)
db.executescript('''pragma journal_mode = ${mode}; pragma synchronous = off; pragma wal_autocheckpoint = 20;
  create table t (n, filler); create index i on t (n);
  with recursive s(i) as (select 1 union all select i + 1 from s limit 4000) insert into t select 0, randomblob(2000) from s''')
print(flush=True)
while True:
    a, b = random.sample(range(1, 4001), 2)
    db.executescript(f'begin; update t set n = n + 1 where rowid = {a}; update t set n = n - 1 where rowid = {b}; commit')
    time.sleep(0.002)`
    const writer = launch('python3', ['-c', script], { cwd: data })
    t.teardown(() => writer.kill() && once(writer, 'close'))
    await once(writer.stdout, 'data')
    for (const _round of [1, 2]) {
      t.equal(await folder.export(), '')
      t.equal(readdirSync(backup).length, 1, 'it needs no side file')
      t.same(ask(t, Buffer.concat([Buffer.from(backup), name]), 'select sum(n) from t'), ['ok', 0])
    }
    t.equal(writer.exitCode, null)
  })
}

t.test('a SQLite database is copied again only when it has changed, if only in its log', async (t) => {
  const { home, data, backup, standby, sh, ...folder } = folders(t)
  const db = open(t, join(data, 'open'), `pragma journal_mode = wal; ${ROWS}`)
  await sh('ln open linked')
  open(t, join(data, 'closed'), `pragma journal_mode = wal; ${ROWS}`).close()
  open(t, join(data, 'plain'), ROWS)
  writeFileSync(join(home, 'exclude'), '*-wal')
  await folder.export()
  const stamps = () => readdirSync(backup).map((name) => stampOf(join(backup, name)))
  const before = stamps()
  await folder.export()
  t.same(stamps(), before)
  t.same(readdirSync(data), ['closed', 'linked', 'open', 'open-shm', 'open-wal', 'plain'], 'it leaves nothing behind')
  await sh('cmp closed ../backup/closed; cmp plain ../backup/plain; [ ../backup/open -ef ../backup/linked ]')

  await sh('cp open open-wal open-shm ../standby; echo old >../standby/plain-journal')
  db.exec('insert into t values (3, null)')
  await folder.export()
  await folder.import()
  t.same(readdirSync(standby), ['closed', 'linked', 'open', 'plain'], 'stale side files go, even if they are excluded')
  t.same(ask(t, join(standby, 'open')), ['ok', 3])
})

t.test('a locked, crashed or damaged SQLite database is kept as it is', async (t) => {
  const { home, data, backup, sh, ...folder } = folders(t)
  writeFileSync(join(home, 'exclude'), '*-journal')
  const spill = 'pragma cache_size = 1; begin; delete from t; insert into t values (0, zeroblob(900000))'
  open(t, join(data, 'locked'), `${ROWS}; ${spill}`)
  await sh('cp locked crashed; cp locked-journal crashed-journal')
  open(t, join(data, 'damaged'), ROWS).close()
  await sh('dd if=/dev/zero of=damaged bs=4096 seek=1 count=1 conv=notrunc')
  writeFileSync(join(data, 'impostor'), 'SQLite format 3\0'.repeat(100))
  const warned = (text) => text.match(/(?<=^The SQLite database ")\w+(?=" is damaged)/gm)
  t.same(warned(await folder.export()), ['damaged', 'impostor'])
  for (const name of ['locked', 'crashed']) t.same(ask(t, join(backup, name)), ['ok', 2], name)
  t.equal(await listingOf(backup), await listingOf(data))
  rmSync(join(data, 'locked'))
  t.same(warned(await folder.export()), ['damaged', 'impostor'], 'each backup says so')
})
