import { type FileHandle, open, readFile, rm } from 'node:fs/promises'
import type { Pool, QueryResultRow } from 'pg'
import { errorCode } from '#runtime/errors'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { exists, unlessMissing } from '#runtime/system/files'
import { SECOND } from '#runtime/time'
import { DatabaseHome } from '../streaming/database-home.ts'

/** Options that are given at the connection outrank whatever the server, a database or a role has set. */
const SESSION_OPTIONS =
  '-c role=none -c search_path= -c statement_timeout=0 -c synchronous_commit=local -c log_statement=none ' +
  '-c default_transaction_read_only=off -c default_transaction_isolation=read\\ committed -c jit=off'
/** These codes mean that a database does not exist, or takes no connections. */
const NO_DATABASE = ['3D000', '55000']

/** Configures and queries the PostgreSQL server of this partition. */
export class LocalServer extends DatabaseHome {
  private opened: Promise<{ pool: Pool; folder: FileHandle }> | undefined
  private database = 'postgres'
  /** An earlier process may have ended between writing a file and having the server read it. */
  private isReloadDue = true

  hasData(): Promise<boolean> {
    return exists(this.dataPath('PG_VERSION'))
  }

  isStandby(): Promise<boolean> {
    return exists(this.dataPath('standby.signal'))
  }

  /** Writes a configuration file, or removes it. The server reads it at its next start, or at `reload`. */
  async configure(path: string, content: string | Buffer | undefined): Promise<void> {
    const present = await unlessMissing(readFile(path))
    if (content === undefined ? !present : present?.equals(Buffer.from(content))) return
    this.isReloadDue = true
    await (content === undefined ? rm(path) : writeAtomically(path, content))
  }

  async reload(): Promise<void> {
    if (!this.isReloadDue) return
    await this.query('SELECT pg_reload_conf()')
    this.isReloadDue = false
  }

  async query<Row extends QueryResultRow>(text: string, timeoutMs = 5 * SECOND): Promise<Row[]> {
    this.opened ??= this.open()
    const { pool } = await this.opened
    const query = { text, query_timeout: timeoutMs }
    try {
      return (await pool.query<Row>(query)).rows
    } catch (error) {
      // The owner may have closed or dropped either database, so the next query tries the other one.
      if (NO_DATABASE.includes(errorCode(error) ?? '')) {
        this.database = this.database === 'db' ? 'postgres' : 'db'
        await this.close()
      }
      throw error
    }
  }

  async row<Row extends QueryResultRow>(text: string, timeoutMs?: number): Promise<Row> {
    const [row] = await this.query<Row>(text, timeoutMs)
    if (!row) throw new Error('PostgreSQL answered with no row.')
    return row
  }

  async close(): Promise<void> {
    const { opened } = this
    this.opened = undefined
    const { pool, folder } = (await opened?.catch(() => undefined)) ?? {}
    await pool?.end()
    await folder?.close()
  }

  private async open(): Promise<{ pool: Pool; folder: FileHandle }> {
    // The driver is loaded only here, so that it costs the members of other groups no memory.
    const { default: pg } = await import('pg')
    await ensureDirectory(this.path())
    const folder = await open(this.path())
    const pool = new pg.Pool({
      // A path through the descriptor keeps the socket within its limit of 107 bytes.
      host: `/proc/self/fd/${folder.fd}/current/data`,
      port: Number(this.member.settings()['database-port']),
      user: 'postgres',
      database: this.database,
      application_name: 'slapstack',
      options: SESSION_OPTIONS,
      connectionTimeoutMillis: 5 * SECOND,
      max: 2,
    })
    // An idle connection that breaks is dropped from the pool, and the next query says why.
    pool.on('error', () => undefined)
    return { pool, folder }
  }
}
