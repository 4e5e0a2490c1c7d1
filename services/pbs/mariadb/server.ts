import { type FileHandle, open, readdir } from 'node:fs/promises'
import type { Pool } from 'mysql2/promise'
import { ensureDirectory } from '#runtime/system/directories'
import { exists, unlessMissing } from '#runtime/system/files'
import { SECOND } from '#runtime/time'
import { DatabaseHome } from '../streaming/database-home.ts'
import { GtidPosition } from './gtids.ts'

/** Followers use the server's extra port, so that they get in even when clients hold all connections. */
export const EXTRA_PORT_ABOVE = 10_000
/** No follower holds back the log, so a dead one cannot fill the disk. One that is further behind copies anew. */
const LOG_BYTES_KEPT = 1024 ** 3
/**
 * What this session does concerns one server, and stays out of the log. A backup may hold its locks for long, so the
 * session hardly waits for one.
 */
const SESSION =
  "SET sql_mode = '', sql_log_bin = 0, autocommit = 1, tx_read_only = 0, sql_safe_updates = 0, lock_wait_timeout = 1, " +
  'max_statement_time = 0, sql_select_limit = 18446744073709551615, wait_timeout = 31536000'

/** Queries the MariaDB server of this partition. */
export class MariadbServer extends DatabaseHome {
  private opened: Promise<{ pool: Pool; folder: FileHandle }> | undefined

  /** Returns the path of a file that describes the database, and is replaced with it. */
  currentPath(name: string): string {
    return this.path('current', name)
  }

  hasData(): Promise<boolean> {
    return exists(this.dataPath('mysql'))
  }

  isStandby(): Promise<boolean> {
    return exists(this.currentPath('standby.signal'))
  }

  /** Returns the paths of the binary log or the relay log, oldest first. */
  async logFiles(kind: 'binlog' | 'relay'): Promise<string[]> {
    const names = (await unlessMissing(readdir(this.dataPath()))) ?? []
    return names
      .filter((name) => new RegExp(`^${kind}\\.\\d+$`).test(name))
      .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
      .map((name) => this.dataPath(name))
  }

  /** A standby leaves a statement that changed nothing out of its own log, so what it has replayed counts too. */
  async position(): Promise<GtidPosition> {
    const { logged, replayed } = await this.row<{ logged: string; replayed: string }>(
      'SELECT @@gtid_binlog_pos AS logged, @@gtid_slave_pos AS replayed',
    )
    const position = GtidPosition.parse(logged)
    for (const gtid of GtidPosition.parse(replayed).gtids) if (position.hasDomainOf(gtid)) position.advance(gtid)
    return position
  }

  async purgeLog(): Promise<void> {
    let bytes = 0
    for (const file of (await this.query<{ Log_name: string; File_size: number }>('SHOW BINARY LOGS')).toReversed()) {
      bytes += file.File_size
      if (bytes < LOG_BYTES_KEPT) continue
      await this.query('PURGE BINARY LOGS TO ?', [file.Log_name])
      return
    }
  }

  /** Each `?` stands for one of the values, which is quoted. */
  async query<Row>(sql: string, values: unknown[] = [], timeout = 5 * SECOND): Promise<Row[]> {
    this.opened ??= this.open()
    const connection = await (await this.opened).pool.getConnection()
    try {
      const [rows] = await connection.query({ sql, values, timeout })
      connection.release()
      return rows as Row[]
    } catch (error) {
      // The statement may still be running.
      connection.destroy()
      throw error
    }
  }

  async row<Row>(sql: string): Promise<Row> {
    const [row] = await this.query<Row>(sql)
    if (!row) throw new Error('MariaDB answered with no row.')
    return row
  }

  async close(): Promise<void> {
    const { opened } = this
    this.opened = undefined
    const { pool, folder } = (await opened?.catch(() => undefined)) ?? {}
    await pool?.end().catch(() => undefined)
    await folder?.close()
  }

  private async open(): Promise<{ pool: Pool; folder: FileHandle }> {
    // The driver is loaded only here, so that it costs the members of other groups no memory.
    const { default: mysql } = await import('mysql2/promise')
    await ensureDirectory(this.path())
    const folder = await open(this.path())
    const pool = mysql.createPool({
      // A path through the descriptor keeps the socket within its limit of 107 bytes.
      socketPath: `/proc/self/fd/${folder.fd}/current/socket`,
      user: 'slapstack',
      connectionLimit: 2,
      connectTimeout: 5 * SECOND,
    })
    // A connection on which this fails must not be used, and the next query says why.
    pool.pool.on('connection', (connection) => connection.query(SESSION, (error) => error && connection.destroy()))
    return { pool, folder }
  }
}
