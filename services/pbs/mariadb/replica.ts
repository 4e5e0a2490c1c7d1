import { rename, rm } from 'node:fs/promises'
import { MINUTE, sleep } from '#runtime/time'
import { extractTransactions } from './extraction.ts'
import { GtidPosition } from './gtids.ts'
import type { MariadbServer } from './server.ts'

const REPLAY = 'replay'
const POLL_MS = 20
const STOP_LIMIT_MS = 2 * MINUTE

/** These are the columns of SHOW SLAVE STATUS that matter here. */
export interface ReplicaStatus {
  Master_Host: string
  Master_User: string
  Master_Log_File: string
  Read_Master_Log_Pos: number
  Slave_IO_Running: string
  Slave_SQL_Running: string
  Gtid_IO_Pos: string
  Seconds_Behind_Master: number | null
  Last_IO_Errno: number
  Last_IO_Error: string
  Last_SQL_Errno: number
}

export async function replicaStatus(server: MariadbServer): Promise<ReplicaStatus | undefined> {
  return (await server.query<ReplicaStatus>('SHOW SLAVE STATUS'))[0]
}

async function replayStatus(server: MariadbServer): Promise<ReplicaStatus | undefined> {
  const all = await server.query<ReplicaStatus & { Connection_name: string }>('SHOW ALL SLAVES STATUS')
  return all.find((status) => status.Connection_name === REPLAY)
}

async function endReplay(server: MariadbServer): Promise<void> {
  if (!(await replayStatus(server))) return
  await server.query('STOP SLAVE ?', [REPLAY], STOP_LIMIT_MS)
  await server.query('RESET SLAVE ? ALL', [REPLAY])
}

/**
 * Replays the transactions in these files that the server lacks. They become the relay log of a source that is never
 * connected to. Piping mariadb-binlog into a client would not do: it gives CREATE ... SELECT two GTIDs in place of one.
 */
export async function replayFiles(server: MariadbServer, files: string[], signal: AbortSignal): Promise<void> {
  const position = await server.position()
  const after = position.offset
  const extracted = server.currentPath('extracted')
  const { offset } = await extractTransactions(files, extracted, { after, position })
  if (offset <= after) return rm(extracted)
  const name = `relay-${REPLAY}.000001`
  await server.query("CHANGE MASTER ? TO MASTER_HOST = 'nowhere.invalid', MASTER_USE_GTID = no", [REPLAY])
  // MariaDB 10.11 crashes if it replays in parallel with no name for the source's log.
  await server.query(`SET GLOBAL ${REPLAY}.slave_parallel_mode = none`)
  // This closes the first file of the new relay log, which can then be replaced.
  await server.query('FLUSH LOCAL RELAY LOGS ?', [REPLAY])
  await rename(extracted, server.dataPath(name))
  await server.query('CHANGE MASTER ? TO RELAY_LOG_FILE = ?, RELAY_LOG_POS = 4', [REPLAY, name])
  await server.query('START SLAVE ? SQL_THREAD', [REPLAY])
  while ((await server.position()).offset < offset) {
    const status = await replayStatus(server)
    if (status?.Slave_SQL_Running !== 'Yes')
      throw new Error(`MariaDB stopped replaying, with error ${status?.Last_SQL_Errno}.`)
    await sleep(POLL_MS)
    signal.throwIfAborted()
  }
  await endReplay(server)
}

/**
 * Stops receiving, and replays all that was received. Returns false while the server is still at that.
 *
 * A standby acknowledges a commit once it is in its relay log. MariaDB deletes that log when replication starts anew,
 * as after a restart, because it expects to get it again. So whatever the server has not replayed is replayed here.
 */
export async function drainRelayLog(server: MariadbServer, signal: AbortSignal): Promise<boolean> {
  await endReplay(server)
  if (!(await replicaStatus(server))) return true
  await server.query('STOP SLAVE IO_THREAD')
  const status = await replicaStatus(server)
  const received = GtidPosition.parse(status?.Gtid_IO_Pos ?? '').offset
  if (status?.Slave_SQL_Running === 'Yes' && (await server.position()).offset < received) return false
  await server.query('STOP SLAVE', [], STOP_LIMIT_MS)
  await replayFiles(server, await server.logFiles('relay'), signal)
  await server.query('RESET SLAVE ALL')
  return true
}
