import { copyFile } from 'node:fs/promises'
import { basename, join } from 'node:path'
import type { MemberClient } from '#client/apis/member'
import type { Server } from '#runtime/http/server'
import { writeAtomically } from '#runtime/system/atomic-write'
import { sleep } from '#runtime/time'
import type { ImportSettings } from '#types/backup'
import type { StreamSource } from '#types/streaming'
import type { MemberContext } from '../member/context.ts'
import type { Standby, StandbyProgress } from '../streaming/engine.ts'
import { NOBODY } from '../streaming/quorum-keeper.ts'
import {
  configureQuorum,
  configureStreaming,
  configureUpstream,
  readAlteredSettings,
  writeAlteredSettings,
} from './configuration.ts'
import { addLogFileRoutes, fetchLogFiles } from './log-transfer.ts'
import { segmentsFrom } from './segments.ts'
import { LocalServer } from './server.ts'
import { connectionTo, findLastRecord } from './tasks.ts'

const SETTLING_MS = 20

type Progress = StandbyProgress & { hasReceiver: boolean }

export class PostgresStandby implements Standby {
  readonly server: LocalServer

  constructor(private readonly member: MemberContext<ImportSettings>) {
    this.server = new LocalServer(member)
  }

  async start(): Promise<void> {
    const { server } = this
    // Nobody may follow a standby, or a member could come to hold another epoch's log than it believes.
    await configureStreaming(server, [])
    // After a promotion, no commit is acknowledged until the quorum has been decided.
    await configureQuorum(server, [NOBODY])
    // This drops what the owner has set while the database was active, and would keep it from following.
    await writeAlteredSettings(server, await readAlteredSettings(server))
    await writeAtomically(server.dataPath('standby.signal'), '')
    await server.release()
  }

  /** The replay pauses if the active instance has begun to run with higher limits than this server. */
  async progress(): Promise<Progress> {
    await this.server.reload()
    return this.server.row<Progress>(`
      SELECT (pg_last_wal_replay_lsn() - '0/0')::float8 AS offset,
        pid IS NOT NULL AS "hasReceiver",
        coalesce(status = 'streaming', false) AS "isReceiving",
        CASE WHEN status = 'streaming' AND flushed_lsn >= latest_end_lsn
          THEN floor(extract(epoch FROM last_msg_receipt_time) * 1000)::float8 END AS "completeAt",
        EXISTS (SELECT FROM pg_settings WHERE pending_restart) AS "isRestartPending",
        pg_is_wal_replay_paused() AS "isPaused"
      FROM (SELECT) AS always LEFT JOIN pg_stat_wal_receiver ON true`)
  }

  async adopt(source: StreamSource): Promise<void> {
    await writeAlteredSettings(this.server, source.settings)
    await configureUpstream(this.server, '')
  }

  async follow(source: StreamSource, { isRunning }: { isRunning: boolean }): Promise<void> {
    await writeAlteredSettings(this.server, source.settings)
    await configureUpstream(this.server, connectionTo(this.member.settings(), { isFollowing: true }))
    if (isRunning) await this.server.reload()
  }

  async finalOffset(signal: AbortSignal): Promise<number | undefined> {
    const { server } = this
    await configureUpstream(server, '')
    const before = await this.progress()
    await sleep(SETTLING_MS)
    const { upstream } = await server.row<{ upstream: string }>(
      "SELECT current_setting('primary_conninfo') AS upstream",
    )
    const { offset, hasReceiver } = await this.progress()
    if (upstream || before.hasReceiver || hasReceiver || offset !== before.offset) return undefined
    // The server cannot tell whether it has more to replay, since the last record may have arrived in part.
    const unreplayed = await findLastRecord(server.member.settings(), server.dataPath('pg_wal'), offset, signal)
    return unreplayed === undefined ? offset : undefined
  }

  catchUp(other: MemberClient, offset: number, signal: AbortSignal): Promise<void> {
    return fetchLogFiles(other, offset, this.server.dataPath('pg_wal'), signal)
  }

  async copy(signal: AbortSignal): Promise<void> {
    await this.server.run(['copy', connectionTo(this.member.settings(), { isFollowing: false })], signal)
  }

  async keepLogAfter(fork: number, folder: string): Promise<void> {
    for (const { path } of await segmentsFrom(this.server.dataPath('pg_wal'), fork))
      await copyFile(path, join(folder, basename(path)))
  }

  async rewind(signal: AbortSignal): Promise<void> {
    await this.server.run(['rewind', connectionTo(this.member.settings(), { isFollowing: false })], signal)
  }

  addRoutes(app: Server): void {
    addLogFileRoutes(app, () => this.server.dataPath('pg_wal'))
  }
}
