import { createWriteStream } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { type MemberClient, parseMember } from '#client/apis/member'
import { withoutBrackets } from '#runtime/formats/hosts'
import type { Server } from '#runtime/http/server'
import { writeAtomically } from '#runtime/system/atomic-write'
import { SECOND } from '#runtime/time'
import type { ImportSettings } from '#types/backup'
import { type Receipt, ReceiptRequest, type StreamSource } from '#types/streaming'
import type { MemberContext } from '../member/context.ts'
import { callPeer } from '../member/peers.ts'
import { STREAMING_FILE } from '../streaming/database-home.ts'
import type { Standby, StandbyProgress } from '../streaming/engine.ts'
import { runTask, SILENCE_SECONDS } from '../streaming/tasks.ts'
import { accountOf } from './accounts.ts'
import { noteDisabledEvents } from './events.ts'
import { extractTransactions } from './extraction.ts'
import { GtidPosition } from './gtids.ts'
import { noteWaiting, SYSTEM_FILE } from './primary.ts'
import { drainRelayLog, type ReplicaStatus, replayFiles, replicaStatus } from './replica.ts'
import { EXTRA_PORT_ABOVE, MariadbServer } from './server.ts'
import { addTransactionRoute } from './transfer.ts'

/** The active instance has no log that goes on from the standby's position. */
const NO_SUCH_LOG = 1236

function isReceiving(status: ReplicaStatus | undefined): boolean {
  return status?.Slave_IO_Running === 'Yes' && status.Slave_SQL_Running === 'Yes'
}

/** The error's own text may quote rows, so it stays in the server's log. */
function conflictIn(status: ReplicaStatus | undefined): string | undefined {
  if (status?.Slave_SQL_Running === 'No' && status.Last_SQL_Errno) return `MariaDB's error ${status.Last_SQL_Errno}.`
  return status?.Slave_IO_Running === 'No' && status.Last_IO_Errno === NO_SUCH_LOG ? status.Last_IO_Error : undefined
}

export class MariadbStandby implements Standby {
  readonly server: MariadbServer

  constructor(private readonly member: MemberContext<ImportSettings>) {
    this.server = new MariadbServer(member)
  }

  async start(): Promise<void> {
    const { server } = this
    await writeAtomically(server.path(STREAMING_FILE), '')
    // After a promotion, no commit is acknowledged until the quorum has been decided.
    await noteWaiting(server, true)
    await writeAtomically(server.currentPath('standby.signal'), '')
    await server.release()
  }

  async progress(): Promise<StandbyProgress> {
    const status = await replicaStatus(this.server)
    // A standby notices only after some time that the active instance is silent.
    const behindMs = ((status?.Seconds_Behind_Master ?? 0) + SILENCE_SECONDS) * SECOND
    return {
      offset: (await this.server.position()).offset,
      isReceiving: isReceiving(status),
      completeAt: isReceiving(status) ? Date.now() - behindMs : null,
      isRestartPending: false,
      isPaused: false,
      conflict: conflictIn(status),
    }
  }

  async adopt({ settings, system }: StreamSource): Promise<void> {
    await noteDisabledEvents(this.server, settings)
    await writeAtomically(this.server.currentPath(SYSTEM_FILE), system)
  }

  async follow(
    source: StreamSource,
    { isRunning, signal }: { isRunning: boolean; signal: AbortSignal },
  ): Promise<void> {
    const { server } = this
    await this.adopt(source)
    if (!isRunning) return
    await server.purgeLog()
    const { guid, export: active } = this.member.settings()
    const acknowledges = Boolean(source.binlog?.admitted.includes(guid))
    const host = withoutBrackets(new URL(parseMember(active).url).hostname)
    const status = await replicaStatus(server)
    const isSetUp = status?.Master_Host === host && status.Master_User === accountOf(guid, { acknowledges })
    if (!isSetUp || status.Slave_SQL_Running !== 'Yes') {
      if (await drainRelayLog(server, signal)) await this.connect(host, acknowledges)
      return
    }
    // A standby offers to acknowledge only when it connects, and only if commits are waiting by then.
    const isDue = acknowledges && source.binlog?.isWaiting && !(await this.isAcknowledging())
    if (isDue || status.Slave_IO_Running === 'No') {
      await server.query('STOP SLAVE IO_THREAD')
      await server.query('START SLAVE IO_THREAD')
    }
  }

  async finalOffset(signal: AbortSignal): Promise<number | undefined> {
    return (await drainRelayLog(this.server, signal)) ? (await this.server.position()).offset : undefined
  }

  async catchUp(other: MemberClient, offset: number, signal: AbortSignal): Promise<void> {
    const file = this.server.currentPath('fetched')
    try {
      await pipeline(await other.transactionsAfter(offset), createWriteStream(file, { mode: 0o600 }), { signal })
      await replayFiles(this.server, [file], signal)
    } finally {
      await rm(file, { force: true })
    }
  }

  async copy(signal: AbortSignal): Promise<void> {
    const { settings } = this.member
    // The old database must not acknowledge commits that the copy lacks.
    await this.server.hold()
    await callPeer(settings(), settings().export, async (active) => {
      const input = await active.baseBackup()
      await runTask(settings(), ['copy', '-'], { ...this.member.limits(), input, signal }).finally(() =>
        input.destroy(),
      )
    })
  }

  async keepLogAfter(fork: number, folder: string): Promise<void> {
    await extractTransactions(await this.server.logFiles('binlog'), join(folder, 'binlog'), { after: fork })
  }

  addRoutes(app: Server, refresh: () => void): void {
    const { server } = this
    addTransactionRoute(
      app,
      () => server.path('transactions'),
      () => server.logFiles('binlog'),
    )
    const options = { config: { access: ['export'] }, schema: { body: ReceiptRequest } }
    app.post('/v1/stream/receipts', options, async ({ body }) => {
      const receipt = await this.receipt()
      if (body.isAwaited && !receipt.isAcknowledging) refresh()
      return receipt
    })
  }

  private async receipt(): Promise<Receipt> {
    const { settings, state } = this.member
    const isOfThisEpoch = (await state.get('log'))?.epoch === Number(settings().epoch)
    // A server that is being copied or restarted receives nothing.
    const status = isOfThisEpoch ? await replicaStatus(this.server).catch(() => undefined) : undefined
    return {
      offset: GtidPosition.parse(status?.Gtid_IO_Pos ?? '').offset,
      place: `${status?.Master_Log_File}:${status?.Read_Master_Log_Pos}`,
      isReceiving: isReceiving(status),
      isAcknowledging: isReceiving(status) && (await this.isAcknowledging()),
      lagMs: (status?.Seconds_Behind_Master ?? 0) * SECOND,
    }
  }

  private async isAcknowledging(): Promise<boolean> {
    const { Value } = await this.server.row<{ Value: string }>("SHOW STATUS LIKE 'Rpl_semi_sync_slave_status'")
    return Value === 'ON'
  }

  private async connect(host: string, acknowledges: boolean): Promise<void> {
    const { server } = this
    const settings = this.member.settings()
    const upstream = {
      MASTER_HOST: host,
      MASTER_PORT: Number(settings['database-port']) + EXTRA_PORT_ABOVE,
      MASTER_USER: accountOf(settings.guid, { acknowledges }),
      MASTER_SSL: 1,
      MASTER_SSL_VERIFY_SERVER_CERT: 1,
      MASTER_SSL_CA: settings['ca-file'],
      MASTER_SSL_CERT: settings['cert-file'],
      MASTER_SSL_KEY: settings['key-file'],
      MASTER_CONNECT_RETRY: 1,
      MASTER_HEARTBEAT_PERIOD: 1,
    }
    const options = Object.keys(upstream).map((name) => `${name} = ?`)
    await server.query('SET GLOBAL gtid_slave_pos = ?, GLOBAL rpl_semi_sync_slave_enabled = ?', [
      String(await server.position()),
      Number(acknowledges),
    ])
    await server.query(`CHANGE MASTER TO MASTER_USE_GTID = slave_pos, ${options.join(', ')}`, Object.values(upstream))
    await server.query('START SLAVE')
  }
}
