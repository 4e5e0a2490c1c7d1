import { rm } from 'node:fs/promises'
import { MINUTE } from '#runtime/time'
import { extractTransactions } from './extraction.ts'
import { GtidPosition } from './gtids.ts'
import type { MariadbServer } from './server.ts'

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

/** Replays a file of transactions, and deletes it. They keep their GTIDs, and go into this server's own log. */
export async function replayFile(server: MariadbServer, file: string, signal: AbortSignal): Promise<void> {
  await server.run(['replay', file], signal).finally(() => rm(file, { force: true }))
}

/**
 * Stops receiving, and replays all that was received. Returns false while the server is still at that.
 *
 * A standby acknowledges a commit once it is in its relay log. MariaDB deletes that log when replication starts anew,
 * as after a restart, because it expects to get it again. So whatever the server has not replayed is replayed here.
 */
export async function drainRelayLog(server: MariadbServer, signal: AbortSignal): Promise<boolean> {
  if (!(await replicaStatus(server))) return true
  await server.query('STOP SLAVE IO_THREAD')
  const status = await replicaStatus(server)
  const received = GtidPosition.parse(status?.Gtid_IO_Pos ?? '').offset
  if (status?.Slave_SQL_Running === 'Yes' && (await server.position()).offset < received) return false
  await server.query('STOP SLAVE', [], 2 * MINUTE)
  const position = await server.position()
  const after = position.offset
  const file = server.currentPath('unreplayed')
  const { offset } = await extractTransactions(await server.logFiles('relay'), file, { after, position })
  await (offset > after ? replayFile(server, file, signal) : rm(file))
  await server.query('RESET SLAVE ALL')
  return true
}
