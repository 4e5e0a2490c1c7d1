import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { member, TestCluster } from '#test/cluster'
import { curl, eventually, output, processesIn, run, statusOf } from '#test/processes'

const cluster = await TestCluster.withoutDemo(t)
const request = (...options) =>
  cluster.json('request', 'store', 'builtin:hello', '--type', 'resilient', '--wait', ...options)
const service = await request('--param=-sla-0-computer_guid=COMP-1', '--param', 'name=store')
const [active, standby, pbs] = ['hello0', 'hello1', 'PBS (hello / 1)'].map((title) => member(service, title))
const archive = join(pbs.directory, 'srv/backup/pbs', `${service.instances[0].guid}-hello`, 'versions')
const exporter = join(active.directory, 'bin/exporter')

const put = (name, text) => curl('--fail', '-X', 'PUT', '--data-binary', text, `${service.connection.url}/data/${name}`)
const applied = (name) => readFileSync(join(standby.directory, 'srv/data', name), 'utf8')
const backupIds = async () => (await cluster.json('backup', 'list', 'store')).map(({ id }) => id)
const daemonOf = ({ directory }) => processesIn(directory).find(({ command }) => command.includes(' pbs '))

/** Puts a script in place of a wrapper, until the test ends or `restore` is called. */
function replaceWrapper(t, path, script) {
  renameSync(path, `${path}.real`)
  writeFileSync(path, `#!/bin/sh\n${script}\n`, { mode: 0o755 })
  const restore = () => existsSync(`${path}.real`) && renameSync(`${path}.real`, path)
  t.teardown(restore)
  return restore
}

t.test('the tree is placed as asked, and spread over the computers', async (t) => {
  t.same(
    service.instances.map(({ type }) => type),
    ['resilient', 'hello-export', 'hello-import', 'pull-backup'],
  )
  t.equal(active.computer, 'COMP-1')
  t.not(standby.computer, active.computer)
  t.equal(await curl(service.connection.url), 'Hello, store')
  t.match(await cluster.json('backup', 'run', 'store'), { id: 1, files: 0 }, 'an empty folder is a valid backup')
})

t.test('bin/exporter notifies the PBS, which archives the data and feeds the import', async (t) => {
  await put('folder/note.txt', 'first')
  t.match(await output(exporter, []), /^Exported backup 2: 1 files, 5 bytes\.\nNotified /)
  await eventually(() =>
    readFileSync(join(pbs.directory, 'var/log/equeue.log'), 'utf8').includes('has applied backup 2'),
  )
  t.equal(readFileSync(join(archive, '2/data/folder/note.txt'), 'utf8'), 'first')
  t.equal(readFileSync(join(standby.directory, 'srv/backup/hello/folder/note.txt'), 'utf8'), 'first')
  t.equal(applied('folder/note.txt'), 'first')
})

t.test('backup run returns once the import has applied it, and history stays', async (t) => {
  await put('folder/note.txt', 'later')
  await cluster.json('backup', 'run', 'store')
  t.equal(applied('folder/note.txt'), 'later')
  t.equal(readFileSync(join(archive, '2/data/folder/note.txt'), 'utf8'), 'first')
  t.same(await backupIds(), [1, 2, 3])
})

t.test('names, modes, links and empty folders arrive exactly, and deletions too', async (t) => {
  const data = join(active.directory, 'srv/data')
  rmSync(join(data, 'folder'), { recursive: true })
  writeFileSync(Buffer.concat([Buffer.from(data), Buffer.from('/caf\xe9 \n-x*', 'latin1')]), 'odd name')
  writeFileSync(join(data, 'script'), 'exit', { mode: 0o755 })
  symlinkSync('/etc/passwd', join(data, 'link'))
  mkdirSync(join(data, 'read-only/empty'), { recursive: true })
  chmodSync(join(data, 'read-only'), 0o555)
  for (const _round of [1, 2]) await cluster.json('backup', 'run', 'store')

  const listing = (cwd) =>
    output('sh', ['-c', 'find . -printf "%y %m %l %p\\0" | sort -z'], { cwd, encoding: 'latin1' })
  t.equal(await listing(join(standby.directory, 'srv/data')), await listing(data))
})

t.test('a damaged older version is not passed on to the next', async (t) => {
  const damaged = join(archive, '5/data/script')
  await output('sh', [
    '-c',
    'touch -r "$0" "$1" && printf EXIT > "$0" && touch -r "$1" "$0"',
    damaged,
    join(cluster.home, 'time'),
  ])
  await cluster.json('backup', 'run', 'store')
  t.equal(readFileSync(join(archive, '6/data/script'), 'utf8'), 'exit')
})

t.test('a failing exporter is a visible failure, and adds no backup', async (t) => {
  const before = await backupIds()
  const restore = replaceWrapper(t, join(active.directory, 'bin/hello-exporter'), 'echo the disk is full; exit 3')
  t.match(await cluster.run('backup', 'run', 'store'), { status: 1, stderr: 'exited with status 3: the disk is full' })
  t.not((await run(exporter, [])).status, 0)
  t.match(await run(join(active.directory, 'etc/promise/resilient-export'), []), { stdout: 'the disk is full' })
  t.same(await backupIds(), before)
  restore()
  t.equal((await cluster.run('backup', 'run', 'store')).status, 0)
})

t.test('an export that changed after its manifest is never listed, and the next one is', async (t) => {
  const before = await backupIds()
  const { pid } = daemonOf(pbs)
  process.kill(pid, 'SIGSTOP')
  t.match(await output(exporter, []), 'will catch up by itself')
  writeFileSync(join(active.directory, 'srv/backup/hello/script'), 'changed')
  process.kill(pid, 'SIGKILL')
  await eventually(async () =>
    (await cluster.run('backup', 'list', 'store')).stderr.includes('does not match its manifest'),
  )
  t.same(await backupIds(), before)
  t.equal(applied('script'), 'exit')
  t.equal((await cluster.run('backup', 'run', 'store')).status, 0)
})

t.test('a failing importer keeps the last good copy, and is retried with no manual step', async (t) => {
  const restore = replaceWrapper(t, join(standby.directory, 'bin/hello-importer'), 'echo cannot import; exit 1')
  await put('new', 'data')
  t.match(await cluster.run('backup', 'run', 'store'), { status: 1, stderr: 'cannot import' })
  t.ok(await eventually(() => readdirSync(join(standby.directory, 'srv/backup/hello')).length === 4))
  restore()
  t.equal(await eventually(() => applied('new')), 'data')
})

t.test('an import that is killed half-way is done again', async (t) => {
  const marker = join(standby.directory, 'importing')
  const restore = replaceWrapper(t, join(standby.directory, 'bin/hello-importer'), `touch "${marker}"; exec sleep 600`)
  await put('new', 'after the crash')
  await output(exporter, [])
  await eventually(() => existsSync(marker))
  restore()
  process.kill(daemonOf(standby).pid, 'SIGKILL')
  t.ok(await eventually(() => applied('new') === 'after the crash'))
  t.ok(await eventually(() => processesIn(standby.directory).length === 1), 'the first importer does not run on')
})

t.test("only the tree's own instances can notify, pull or import", async (t) => {
  const asExport = ['--type', 'hello-export', '--param', 'namebase=hello', '--wait']
  const [stranger] = (await cluster.json('request', 'stranger', 'builtin:hello', ...asExport)).instances
  const identity = ({ directory }) => {
    const folder = directory.replace('/partitions/', '/credentials/')
    return ['--cacert', `${folder}/ca.crt`, '--cert', `${folder}/instance.crt`, '--key', `${folder}/instance.key`]
  }
  const at = ({ address }, path) => `https://${address}:9443/v1/${path}`
  const pull = ['-H', 'Connection: Upgrade', '-H', 'Upgrade: rsync']
  t.equal(await statusOf(...identity(stranger), '-X', 'POST', at(pbs, 'notifications')), 401)
  t.equal(await statusOf(...identity(stranger), '-X', 'POST', at(active, 'exports')), 401)
  t.equal(await statusOf(...identity(stranger), '-X', 'POST', at(standby, 'imports')), 401)
  t.equal(await statusOf(...identity(stranger), ...pull, at(pbs, 'rsync/2')), 403)
  t.equal(await statusOf(...identity(active), ...pull, at(pbs, 'rsync/2')), 403)
  t.equal(await statusOf(...identity(active), '-X', 'POST', at(pbs, 'notifications')), 204)
  await cluster.json('stop', 'stranger')
  t.match(await cluster.run('backup', 'run', 'stranger'), {
    status: 1,
    stderr: 'need a started service of the type "resilient"',
  })
})

t.test('a new standby is filled, the schedule runs, and retention prunes', async (t) => {
  const last = (await backupIds()).at(-1)
  const parameters = [
    'resilient-clone-number=2',
    'remove-backup-older-than=2B',
    'resiliency-backup-periodicity=*/2 * * * * *',
  ]
  const grown = await request(...parameters.flatMap((parameter) => ['--param', parameter]))
  t.equal(
    await eventually(() => readFileSync(join(member(grown, 'hello2').directory, 'srv/data/new'), 'utf8')),
    'after the crash',
  )
  t.ok(await eventually(() => readdirSync(archive).every((id) => Number(id) > last), 90_000))
})

t.test('wrong parameters are reported by name', async (t) => {
  for (const key of ['resilient-clone-number', 'remove-backup-older-than', 'resiliency-backup-periodicity']) {
    await cluster.json('request', key, 'builtin:hello', '--type', 'resilient', '--param', `${key}=often`)
    t.ok(
      await eventually(async () =>
        (await cluster.json('info', key)).instances.some(
          ({ status, message }) => status === 'error' && message.includes(key),
        ),
      ),
    )
  }
})
