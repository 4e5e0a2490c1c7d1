import { copyFile, mkdir, readdir } from 'node:fs/promises'
import { basename } from 'node:path'
import { writeAtomically } from '#runtime/system/atomic-write'
import { unlessMissing } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { sleep } from '#runtime/time'
import { NOBODY } from '../streaming/quorum-keeper.ts'
import {
  configureQuorum,
  configureStreaming,
  configureUpstream,
  readAlteredSettings,
  writeAlteredSettings,
} from './configuration.ts'
import { segmentsFrom } from './segments.ts'
import type { LocalServer } from './server.ts'
import { findLastRecord } from './tasks.ts'

const SET_ASIDE = 'set-aside'
const REWOUND = 'rewound'
const REWOUND_LOGS_KEPT = 3
const SETTLING_MS = 20

export interface StandbyProgress {
  /** The log has been replayed up to this offset. */
  offset: number
  hasReceiver: boolean
  isReceiving: boolean
  /** When the active instance last said that it has no more log than this standby. */
  completeAt: number | null
  isRestartPending: boolean
  /** The replay pauses if the active instance has begun to run with higher limits than this server. */
  isPaused: boolean
}

/** The local server in its role as a standby. */
export class PostgresStandby {
  constructor(private readonly server: LocalServer) {}

  /** Has the database run in recovery, whatever it was before. */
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

  async restart(): Promise<void> {
    await this.server.hold()
    await this.server.release()
  }

  async progress(): Promise<StandbyProgress> {
    await this.server.reload()
    return this.server.row<StandbyProgress>(`
      SELECT (pg_last_wal_replay_lsn() - '0/0')::float8 AS offset,
        pid IS NOT NULL AS "hasReceiver",
        coalesce(status = 'streaming', false) AS "isReceiving",
        CASE WHEN status = 'streaming' AND flushed_lsn >= latest_end_lsn
          THEN floor(extract(epoch FROM last_msg_receipt_time) * 1000)::float8 END AS "completeAt",
        EXISTS (SELECT FROM pg_settings WHERE pending_restart) AS "isRestartPending",
        pg_is_wal_replay_paused() AS "isPaused"
      FROM (SELECT) AS always LEFT JOIN pg_stat_wal_receiver ON true`)
  }

  /** Stops receiving. Returns the end of the log once all of it has been replayed, and undefined until then. */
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

  /** Copies the active instance's database. The present one stays in use until `useCopy`. */
  async copy(connection: string, signal: AbortSignal): Promise<void> {
    await this.server.run(['copy', connection], signal)
  }

  async useCopy(): Promise<void> {
    await this.server.run(['use-copy'])
  }

  /** Shuts the server down, and copies the log after a fork to where a rewind leaves it. */
  async keepLogAfter(fork: number, epoch: number): Promise<void> {
    const { server } = this
    await server.hold()
    const folder = server.path(REWOUND, `epoch-${epoch}`)
    await mkdir(folder, { recursive: true })
    for (const { path } of await segmentsFrom(server.dataPath('pg_wal'), fork))
      await copyFile(path, `${folder}/${basename(path)}`)
    const kept = (await readdir(server.path(REWOUND))).sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
    for (const name of kept.slice(0, -REWOUND_LOGS_KEPT)) await removeTree(server.path(REWOUND, name))
  }

  /** Takes the database back to where the active instance's log has forked from it. */
  async rewind(connection: string, signal: AbortSignal): Promise<void> {
    await this.server.run(['rewind', connection], signal)
  }

  /** Moves the whole database to where nothing deletes it. */
  async setAside(): Promise<void> {
    const folder = this.server.path(SET_ASIDE, new Date().toISOString().replaceAll(':', '-'))
    await this.server.run(['set-aside', folder])
    this.server.member.log.warn(
      `Its database may have commits that the active instance lacks, and is kept in ${folder}.`,
    )
  }

  async hasSetAside(): Promise<boolean> {
    return Boolean((await unlessMissing(readdir(this.server.path(SET_ASIDE))))?.length)
  }
}
