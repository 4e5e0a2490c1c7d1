import { chmodSync, mkdirSync, realpathSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { asOrdinaryUser, checkout, eventually, isRoot, launch, output, processesIn, signal } from '#test/processes'
import { selectWithDriver } from '#test/row-writer'
import { freeSubnet, scratch } from '#test/scratch'
import { locate, missingPackages } from '../scripts/system-packages.js'
import { elapsedMs } from './measure.ts'

const PASSWORD = 'twelve-or-more'

/** Only this benchmark needs these packages, so the set-up leaves them out. */
async function installPeers() {
  const missing = missingPackages({ patroni: 'patroni', etcd: 'etcd-server', pgbackrest: 'pgbackrest' })
  const [program, ...parameters] = [...(isRoot ? [] : ['sudo']), 'sh', join(checkout, 'scripts', 'install-packages.sh')]
  if (missing.length > 0) await output(program, [...parameters, ...missing])
}

/** A synchronous pair of Patroni with etcd and pgBackRest, set to fail over as fast as Patroni allows. */
export class PatroniPair {
  static async start(t) {
    await installPeers()
    const pair = new PatroniPair(scratch(t, 'patroni-'), await freeSubnet())
    t.teardown(() => pair.stop())
    pair.startEtcd()
    for (const node of pair.nodes) pair.startNode(node)
    await pair.whole()
    await pair.backRest('stanza-create')
    return pair
  }

  constructor(home, subnet) {
    chmodSync(home, 0o777)
    this.home = home
    this.programs = dirname(realpathSync(locate('pg_ctl')))
    this.etcd = `${subnet}.0.9`
    this.nodes = [1, 2].map((number) => ({
      name: `node${number}`,
      address: `${subnet}.0.${number}`,
      folder: join(home, `node${number}`),
    }))
    this.url = `postgresql://postgres:${PASSWORD}@${this.nodes[0].address}:5432/postgres`
    this.repository = join(home, 'repository')
  }

  /** PostgreSQL refuses to run as root. */
  command(...words) {
    const [program, ...parameters] = [...asOrdinaryUser, ...words]
    return [program, parameters, { cwd: this.home, env: { HOME: this.home } }]
  }

  spawn(...words) {
    const [program, parameters, options] = this.command(...words)
    launch(program, parameters, { ...options, stdio: 'ignore' })
  }

  startEtcd() {
    const [clients, peers] = [2379, 2380].map((port) => `http://${this.etcd}:${port}`)
    const urls = [
      `--listen-client-urls=${clients}`,
      `--advertise-client-urls=${clients}`,
      `--listen-peer-urls=${peers}`,
    ]
    this.spawn('etcd', `--data-dir=${this.home}/etcd`, ...urls)
  }

  backRestOptions(folder) {
    const places = [`--repo1-path=${this.repository}`, `--lock-path=${this.home}/lock`, `--pg1-path=${folder}/data`]
    return ['--no-config', '--stanza=db', '--log-level-file=off', ...places]
  }

  startNode({ name, address, folder }) {
    mkdirSync(folder, { recursive: true })
    chmodSync(folder, 0o777)
    const credentials = { username: 'postgres', password: PASSWORD }
    const push = ['pgbackrest', ...this.backRestOptions(folder), '--compress-type=zst', 'archive-push', '%p'].join(' ')
    // After a failure, PostgreSQL would wait a minute before it archived again.
    const archiver = `test ! -f ${this.repository}/archive/db/archive.info || ${push}`
    const configuration = {
      scope: 'bench',
      name,
      restapi: { listen: `${address}:8008`, connect_address: `${address}:8008` },
      etcd3: { hosts: `${this.etcd}:2379` },
      bootstrap: {
        dcs: { ttl: 20, loop_wait: 2, retry_timeout: 3, synchronous_mode: true, postgresql: { use_pg_rewind: true } },
        initdb: ['data-checksums', { encoding: 'UTF8' }, { locale: 'C.UTF-8' }],
      },
      postgresql: {
        listen: `${address}:5432`,
        connect_address: `${address}:5432`,
        data_dir: join(folder, 'data'),
        bin_dir: this.programs,
        pgpass: join(folder, 'pgpass'),
        authentication: { superuser: credentials, replication: { ...credentials, username: 'replicator' } },
        parameters: { unix_socket_directories: folder, archive_mode: 'on', archive_command: archiver },
        pg_hba: ['local all all trust', 'host all all all scram-sha-256', 'host replication all all scram-sha-256'],
      },
    }
    writeFileSync(join(folder, 'patroni.yml'), JSON.stringify(configuration))
    this.spawn('patroni', join(folder, 'patroni.yml'))
  }

  /** Waits for a leader with a synchronous standby, and notes which is which. */
  whole() {
    return eventually(async () => {
      const { members } = await (await fetch(`http://${this.nodes[0].address}:8008/cluster`)).json()
      const nodeAs = (role) =>
        this.nodes.find(({ name }) =>
          members.some((one) => one.name === name && one.role === role && one.state === 'running'),
        )
      Object.assign(this, { active: nodeAs('leader'), standby: nodeAs('sync_standby') })
      this.url = Object.assign(new URL(this.url), { hostname: this.active.address }).href
      const [states] = await selectWithDriver(this.url, 'SELECT string_agg(sync_state, $$ $$) FROM pg_stat_replication')
      return this.standby && states === 'sync'
    }, 180_000)
  }

  async switchOver() {
    const body = JSON.stringify({ leader: this.active.name, candidate: this.standby.name })
    await fetch(`http://${this.active.address}:8008/switchover`, { method: 'POST', body })
  }

  /** Kills every process of the leader. Returns a function that starts it again. */
  async killActive() {
    const { active } = this
    await signal('KILL', processesIn(active.folder))
    return () => this.startNode(active)
  }

  backRest(...words) {
    const { folder } = this.active
    const connection = [`--pg1-socket-path=${folder}`, '--pg1-user=postgres']
    return output(...this.command('pgbackrest', ...this.backRestOptions(folder), ...connection, ...words))
  }

  /** Takes a full backup into an empty repository. Returns how long that took, and the repository's folder. */
  async backUp() {
    const waiting = "SELECT count(*) FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready'"
    await eventually(async () => (await selectWithDriver(this.url, waiting))[0] === '0', 180_000)
    rmSync(this.repository, { recursive: true })
    await this.backRest('stanza-create')
    const options = [
      '--type=full',
      '--start-fast',
      '--compress-type=zst',
      '--process-max=2',
      '--repo1-retention-full=1',
    ]
    return { ms: await elapsedMs(() => this.backRest(...options, 'backup')), folder: this.repository }
  }

  /** Restores the newest moment into a new folder, and returns once it takes writes. */
  async restore() {
    const folder = join(this.home, 'restored')
    const address = this.etcd
    await output(
      ...this.command(
        'pgbackrest',
        ...this.backRestOptions(folder),
        '--process-max=2',
        '--archive-mode=off',
        `--spool-path=${this.home}/spool`,
        `--recovery-option=restore_command=pgbackrest ${this.backRestOptions(folder).join(' ')} archive-get %f %p`,
        'restore',
      ),
    )
    const files = ['hba', 'ident'].map((name) => `--${name}_file=${folder}/data/pg_${name}.conf`)
    this.spawn(
      join(this.programs, 'postgres'),
      '-D',
      `${folder}/data`,
      '-h',
      address,
      '-k',
      folder,
      '--synchronous_standby_names=',
      ...files,
    )
    const url = Object.assign(new URL(this.url), { hostname: address }).href
    await eventually(() => selectWithDriver(url, 'CREATE TABLE restored ()'), 180_000)
  }

  removeRestored() {
    return signal('KILL', processesIn(join(this.home, 'restored')))
  }

  ownProcesses() {
    return processesIn(this.home).filter(({ command }) => /^(\S*python\S* \S*patroni|etcd) /.test(command))
  }

  stop() {
    return eventually(async () => {
      const left = processesIn(this.home)
      if (left.length > 0) await signal('KILL', left)
      return left.length === 0
    })
  }
}
