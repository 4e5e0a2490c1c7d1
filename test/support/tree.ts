import { once } from 'node:events'
import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MemberClient, parseMember } from '#client/apis/member'
import { withClient } from '#client/transport/connection'
import { MASTER_NAME } from '#types/names'
import { makeCertificate } from './certificates.ts'
import { checkout, eventually, launch, output, program, run } from './processes.ts'
import { freeSubnet, scratch } from './scratch.ts'

/** A schedule that never comes due during a test. */
export const NEVER = '0 0 29 2 *'

/** Lists every name, kind, mode, link target, link count and content below a folder. */
export function listingOf(cwd) {
  const entries = 'find . -mindepth 1 -printf "%y %m %l %p\\0" -type f -printf "%n %p\\0" | sort -z'
  const contents = 'find . -type f -print0 | sort -z | xargs -0r sha256sum'
  return output('sh', ['-c', `${entries}; ${contents}`], { cwd, encoding: 'latin1' })
}

/** Changes one bit, and neither the size nor the time. */
export async function flipBit(path, at = 0.5) {
  const bytes = readFileSync(path)
  bytes[Math.floor(bytes.length * at)] ^= 1
  const time = await output('stat', ['--format=%y', path])
  writeFileSync(path, bytes)
  await output('touch', ['--date', time.trim(), path])
}

/** A process of `slapstack pbs export`, `server` or `import`, with no cluster around it. */
class TestMember {
  log = ''
  /** A command that wraps the member's process, such as `unshare`. */
  prefix = []
  env = {}

  constructor(tree, guid, command, address) {
    Object.assign(this, { tree, guid, command, address, home: join(tree.home, guid) })
    this.url = `https://${guid}@${address}:9443`
    this.disk = join(this.home, 'disk')
    this.backup = join(this.disk, 'backup')
    this.data = join(this.home, 'data')
    this.script = join(this.home, 'script')
    mkdirSync(this.disk, { recursive: true })
  }

  async prepare(settings) {
    const extensions = [`subjectAltName=IP:${this.address}`, 'basicConstraints=CA:FALSE']
    this.credential = await makeCertificate(this.home, this.guid, { issuer: this.tree.ca, extensions })
    this.configure({
      guid: this.guid,
      address: this.address,
      port: '9443',
      'time-limit': '600',
      'master-url': '',
      'ca-file': this.tree.ca.certFile,
      'cert-file': this.credential.certFile,
      'key-file': this.credential.keyFile,
      'state-directory': join(this.disk, 'state'),
      'backup-directory': this.backup,
      ...settings,
    })
  }

  configure(changes) {
    this.settings = { ...this.settings, ...changes }
    writeFileSync(join(this.home, 'next.json'), JSON.stringify(this.settings))
    renameSync(join(this.home, 'next.json'), join(this.home, 'settings.json'))
  }

  /** Sets the member's exporter or importer, a shell script that runs in the member's folder. */
  runs(script) {
    writeFileSync(`${this.script}.next`, `#!/bin/sh\n${script}\n`, { mode: 0o755 })
    renameSync(`${this.script}.next`, this.script)
  }

  /** Returns the command that exports or imports the member's `data`, less the patterns in its file `exclude`. */
  folderCommand(direction = this.command) {
    const options = '--partition . --data data --backup disk/backup --exclude-from exclude'
    return `'${process.execPath}' '${program}' pbs ${direction}-folder ${options}`
  }

  /** Gives the member a small file system of its own, which lasts until the member stops. */
  useSmallDisk(size) {
    const namespace = process.getuid() === 0 ? ['--mount'] : ['--map-current-user', '--keep-caps', '--mount']
    this.prefix = ['unshare', ...namespace, 'sh', '-c', `mount -t tmpfs -o size=${size} none disk && exec "$@"`, 'sh']
  }

  /** Returns a path on the member's disk, as its running process sees it. */
  inside(...path) {
    return join(`/proc/${this.process.pid}/root`, this.disk, ...path)
  }

  async start() {
    const [command, ...parameters] = [...this.prefix, process.execPath, program, 'pbs', this.command]
    const options = { cwd: this.home, env: this.env, detached: true }
    this.process = launch(command, [...parameters, '--settings', 'settings.json'], options)
    for (const stream of [this.process.stdout, this.process.stderr]) {
      stream.on('data', (text) => {
        this.log += text
      })
    }
    this.closed = once(this.process, 'close')
    const hasExited = () => this.process.exitCode !== null
    await eventually(async () => hasExited() || (await this.curl('/health')).status === 0)
    if (hasExited()) throw new Error(await this.closed.then(() => this.log))
  }

  async stop() {
    if (this.process?.exitCode === null && !this.process.signalCode) process.kill(-this.process.pid, 'SIGKILL')
    await this.closed
  }

  async restart() {
    await this.stop()
    await this.start()
  }

  curl(path, ...options) {
    const { certFile, keyFile } = this.credential
    const tls = ['--cacert', this.tree.ca.certFile, '--cert', certFile, '--key', keyFile]
    return run('curl', ['-sS', '--fail-with-body', ...tls, ...options, `https://${this.address}:9443${path}`])
  }

  async promise() {
    return (await this.curl('/v1/promise')).stdout.trim()
  }

  /** Calls the member with the master's certificate. */
  call(work) {
    const trust = { ca: { file: this.tree.ca.certFile }, credential: this.tree.master }
    return withClient(new MemberClient(parseMember(this.url), trust), work)
  }
}

function preparePbs(pbs, settings) {
  return pbs.prepare({
    retention: '2W',
    schedule: NEVER,
    'verify-schedule': NEVER,
    'feed-password': 'p'.repeat(24),
    'log-file': join(pbs.home, 'equeue.log'),
    ...settings,
  })
}

/** An export with its PBSes and imports. By default the export's `data` is copied to each import's. */
export class TestTree {
  static async create(t, standbys = 1) {
    const tree = Object.assign(new TestTree(), { home: scratch(t), subnet: await freeSubnet() })
    tree.ca = await makeCertificate(tree.home, 'ca')
    tree.master = await makeCertificate(tree.home, MASTER_NAME, { issuer: tree.ca, host: 'master.test' })
    const active = new TestMember(tree, 'export', 'export', `${tree.subnet}.1.1`)
    const pairs = Array.from({ length: standbys }, (_pair, index) => ({
      pbs: new TestMember(tree, `pbs${index}`, 'server', `${tree.subnet}.2.${index + 1}`),
      standby: new TestMember(tree, `import${index}`, 'import', `${tree.subnet}.3.${index + 1}`),
    }))
    Object.assign(tree, { active, pairs, ...pairs[0], members: [active, ...pairs.flatMap(Object.values)] })
    t.teardown(() => Promise.all(tree.members.map((member) => member.stop())))

    const servers = pairs.map(({ pbs }) => pbs.url).join(' ')
    await active.prepare({ exporter: active.script, epoch: '1', 'allow-empty': 'false', schedule: NEVER, pbs: servers })
    mkdirSync(join(active.home, 'data'))
    active.runs('rsync -aHSc --delete data/ disk/backup/')
    for (const { pbs, standby } of pairs) {
      await preparePbs(pbs, { export: active.url, import: standby.url })
      await standby.prepare({
        importer: standby.script,
        atomic: 'false',
        pbs: pbs.url,
        export: active.url,
        epoch: '1',
        aborted: '0',
        'takeover-password': 'p'.repeat(24),
      })
      standby.runs('rsync -aHSc --delete disk/backup/ data/')
    }
    return tree
  }

  /** Returns a further PBS, which is not started and has no peers but those in `settings`. */
  async addPbs(settings) {
    const number = this.members.length
    const pbs = new TestMember(this, `pbs${number}`, 'server', `${this.subnet}.2.${number + 1}`)
    this.members.push(pbs)
    await preparePbs(pbs, { export: '', import: '', ...settings })
    return pbs
  }

  /** Makes this a group with no PBS, whose export feeds the standbys itself. */
  withoutPbs() {
    const standbys = this.pairs.map(({ standby }) => standby)
    this.active.configure({ pbs: '', import: standbys.map(({ url }) => url).join(' ') })
    for (const standby of standbys) standby.configure({ pbs: '' })
    this.isDirect = true
    return this
  }

  /** Makes the members use the built-in exporter and importer of a plain folder. */
  mirrorsFolders() {
    for (const member of [this.active, ...this.pairs.map(({ standby }) => standby)]) member.runs(member.folderCommand())
    return this
  }

  async start() {
    await Promise.all([this.active, ...this.pairs.map(({ standby }) => standby)].map((member) => member.start()))
    if (!this.isDirect) await Promise.all(this.pairs.map(({ pbs }) => pbs.start()))
    return this
  }

  write(name, content) {
    writeFileSync(join(this.active.home, 'data', name), content)
  }

  export() {
    return this.active.call((client) => client.runExport())
  }

  status(pbs = this.pbs) {
    return pbs.call((client) => client.pbsStatus())
  }

  async ids(pbs = this.pbs) {
    return (await this.status(pbs)).versions.map(({ id }) => id)
  }

  /** Exports, and returns once this PBS's import has applied the result. */
  async backUp(pbs = this.pbs) {
    const version = await this.export()
    await eventually(async () => (await this.status(pbs)).applied === version.id)
    return version
  }

  idle(timeoutMs) {
    return eventually(async () => JSON.parse((await this.pbs.curl('/v1/jobs')).stdout).queued.length === 0, timeoutMs)
  }

  /** Returns a new folder with the files of a version. */
  async restore(id, pbs = this.pbs) {
    const folder = join(this.home, `restored-${performance.now()}`)
    mkdirSync(folder)
    const tar = await pbs.call((client) => client.filesOf(id))
    await output('tar', ['-xp'], { cwd: folder, input: Buffer.concat(await tar.toArray()) })
    return folder
  }

  /** Like `restore`, by the commands in the manual. */
  async restoreByHand(id, { archive = this.pbs.backup, env = {} } = {}) {
    const manual = readFileSync(join(checkout, 'docs', 'reference', 'archive.md'), 'utf8')
    const [, script] = /```sh\n(.*?)```/s.exec(manual.slice(manual.indexOf('## Restoring without slapstack')))
    const to = join(this.home, `by-hand-${performance.now()}`)
    await output('sh', ['-ec', script], { env: { ARCHIVE: archive, ID: `${id}`, TO: to, ...env } })
    return join(to, 'data')
  }
}
