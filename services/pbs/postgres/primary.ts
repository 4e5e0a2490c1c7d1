import { readFile } from 'node:fs/promises'
import { SECOND, sleep } from '#runtime/time'
import type { MemberSettings } from '#types/backup'
import type { MemberContext } from '../member/context.ts'
import type { FollowerState, LogDescription, Primary } from '../streaming/engine.ts'
import {
  configureQuorum,
  configureStreaming,
  configureUpstream,
  readAlteredSettings,
  removeStreaming,
  standbyNamesFor,
} from './configuration.ts'
import { listHistories, listSegments, parseLsn, parseSegmentName } from './segments.ts'
import { LocalServer } from './server.ts'

const POLL_MS = 10
const RELOAD_LIMIT_MS = 5 * SECOND

export class PostgresPrimary implements Primary {
  readonly server: LocalServer
  /** Whether the server is known to make commits wait at all. */
  private areCommitsWaiting = false

  constructor(member: MemberContext<MemberSettings>) {
    this.server = new LocalServer(member)
  }

  async promote(): Promise<void> {
    const { server } = this
    if (!(await server.isStandby())) return
    await server.query('SELECT pg_promote(wait => false) WHERE pg_is_in_recovery()')
    const isRecovering = async (): Promise<boolean> =>
      (await server.row<{ value: boolean }>('SELECT pg_is_in_recovery() AS value')).value
    while (await isRecovering()) {
      await sleep(POLL_MS)
      server.member.signal.throwIfAborted()
    }
  }

  async forkOffset(): Promise<number | undefined> {
    const newest = (await listHistories(this.server.dataPath('pg_wal'))).at(-1)
    if (!newest) return undefined
    const history = await readFile(this.server.dataPath('pg_wal', newest), 'utf8')
    return parseLsn(history.trim().split('\n').at(-1)?.split('\t')[1] ?? '')
  }

  async systemId(): Promise<string> {
    return (await this.server.row<{ id: string }>('SELECT system_identifier::text AS id FROM pg_control_system()')).id
  }

  async configure(followers: readonly string[]): Promise<void> {
    await configureUpstream(this.server, '')
    await configureStreaming(this.server, followers)
    await this.undoAlteredQuorum()
    await this.server.reload()
  }

  stopStreaming(): Promise<void> {
    return removeStreaming(this.server)
  }

  followers(): Promise<FollowerState[]> {
    return this.server.query<FollowerState>(`
      SELECT DISTINCT ON (application_name) application_name AS guid, (flush_lsn - '0/0')::float8 AS offset,
        coalesce(extract(epoch FROM flush_lag) * 1000, 0)::float8 AS "lagMs"
      FROM pg_stat_replication WHERE state = 'streaming' AND flush_lsn IS NOT NULL
      ORDER BY application_name, backend_start DESC`)
  }

  async offset(): Promise<number> {
    return parseLsn((await this.server.row<{ lsn: string }>('SELECT pg_current_wal_flush_lsn() AS lsn')).lsn)
  }

  /** Each server process reads its settings in its own time, so this waits until all that matter have done so. */
  async waitFor(guids: readonly string[]): Promise<void> {
    const { server } = this
    if (guids.length === 0) this.areCommitsWaiting = false
    await configureQuorum(server, guids)
    await server.reload()
    const start = performance.now()
    while (!(await this.isWaitingOnlyFor(guids))) {
      if (performance.now() - start > RELOAD_LIMIT_MS) throw new Error('PostgreSQL has not read its new settings.')
      await sleep(POLL_MS)
    }
    if (guids.length === 0 || this.areCommitsWaiting) return
    // Commits begin to wait only once the checkpointer has read the setting, which it does before each checkpoint.
    await this.checkpoint()
    this.areCommitsWaiting = true
  }

  async describeLog(): Promise<LogDescription> {
    const { server } = this
    // The server needs max_wal_senders only for many followers, so it is not restarted for that.
    const { lsn, file, isPending } = await server.row<{ lsn: string; file: string; isPending: boolean }>(`
      SELECT pg_current_wal_flush_lsn() AS lsn, pg_walfile_name(pg_current_wal_lsn()) AS file,
        EXISTS (SELECT FROM pg_settings WHERE pending_restart AND name <> 'max_wal_senders') AS "isPending"`)
    const [oldest] = await listSegments(server.dataPath('pg_wal'))
    return {
      timeline: parseSegmentName(file)?.timeline ?? 1,
      offset: parseLsn(lsn),
      oldest: oldest?.start ?? 0,
      settings: await readAlteredSettings(server),
      areSettingsInForce: !isPending,
    }
  }

  async checkpoint(): Promise<void> {
    await this.server.query('CHECKPOINT', this.server.member.timeLimitMs())
  }

  /** A standby passes the start of the last record only by replaying it. */
  async shutDown(): Promise<number> {
    await this.server.hold()
    return parseLsn((await this.server.run(['shutdown-record'])).trim()) + 1
  }

  close(): Promise<void> {
    return this.server.close()
  }

  /** ALTER SYSTEM would outrank the quorum that the master has recorded, so such a setting is taken back. */
  private async undoAlteredQuorum(): Promise<void> {
    if (!/^\s*synchronous_standby_names/im.test(await readAlteredSettings(this.server))) return
    this.server.member.log.warn('synchronous_standby_names is set by slapstack, so its ALTER SYSTEM is undone.')
    await this.server.query('ALTER SYSTEM RESET synchronous_standby_names')
    await this.server.query('SELECT pg_reload_conf()')
  }

  private async isWaitingOnlyFor(guids: readonly string[]): Promise<boolean> {
    const { names, awaited } = await this.server.row<{ names: string; awaited: string[] }>(`
      SELECT current_setting('synchronous_standby_names') AS names,
        ARRAY(SELECT application_name FROM pg_stat_replication WHERE sync_priority > 0) AS awaited`)
    return names === standbyNamesFor(guids) && awaited.every((guid) => guids.includes(guid))
  }
}
