import { once } from 'node:events'
import { chmodSync, chownSync, mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import pg from 'pg'
import { locate } from '../../scripts/system-packages.js'
import { asOrdinaryUser, eventually, isRoot, launch, NOBODY, output } from './processes.ts'
import { freeSubnet } from './scratch.ts'

const PASSWORD = 'pass word/%'

/** A real server, which ends with the test's process. Its locale sorts text unlike SQLite. */
export class TestPostgres {
  static shared
  count = 0

  static get() {
    TestPostgres.shared ??= new TestPostgres().create()
    return TestPostgres.shared
  }

  async create() {
    this.home = mkdtempSync(join(tmpdir(), 'slapstack-postgres-'))
    this.host = `${await freeSubnet()}.0.9`
    chmodSync(this.home, 0o755)
    if (isRoot) chownSync(this.home, NOBODY, NOBODY)
    process.on('exit', () => {
      this.process?.kill('SIGQUIT')
      rmSync(this.home, { recursive: true, force: true, maxRetries: 10 })
    })
    const locale = ['--encoding=UTF8', '--locale=C.UTF-8', '--locale-provider=icu', '--icu-locale=en']
    const access = ['--username=owner', '--auth=scram-sha-256', '--pwfile=password']
    await output('sh', ['-c', 'echo "$0" > password', PASSWORD], { cwd: this.home })
    await output(...this.command('initdb', '--no-sync', 'data', ...locale, ...access), { cwd: this.home })
    await output('sh', ['-c', 'echo host all all 127.0.0.0/8 scram-sha-256 >> data/pg_hba.conf'], { cwd: this.home })
    await this.start()
    return this
  }

  command(name, ...parameters) {
    return ['env', [...asOrdinaryUser, locate(name), ...parameters]]
  }

  async start() {
    const command = this.command('postgres', '-D', 'data', '-h', this.host, '-k', '')
    this.process = launch(...command, { cwd: this.home, stdio: 'ignore' })
    this.process.unref()
    await eventually(() => this.query(this.urlOf('postgres'), 'select 1'))
  }

  /** Stops the server without a checkpoint, so that the next start recovers from the write-ahead log. */
  async crash() {
    this.process.ref()
    this.process.kill('SIGQUIT')
    await once(this.process, 'close')
  }

  urlOf(name) {
    return `postgresql://owner:${encodeURIComponent(PASSWORD)}@${this.host}/${name}`
  }

  async query(connectionString, text) {
    const client = new pg.Client({ connectionString })
    await client.connect()
    return client.query(text).finally(() => client.end())
  }

  async createDatabase() {
    const name = `test${++this.count}`
    await this.query(this.urlOf('postgres'), `create database ${name}`)
    return this.urlOf(name)
  }
}

/** With TEST_STORAGE=postgres, returns the variables that put a service on a new PostgreSQL database. */
export async function storageVariables() {
  if (process.env.TEST_STORAGE !== 'postgres') return {}
  return { SLAPSTACK_DATABASE_URL: await (await TestPostgres.get()).createDatabase() }
}
