import { describeError, errorCode } from '#runtime/errors'
import type { Server } from '#runtime/http/server'
import { randomToken } from '#runtime/secrets'
import { readOrCreate, writeAtomically } from '#runtime/system/atomic-write'
import { readIfExists } from '#runtime/system/files'
import { outputStream } from '#runtime/system/programs'
import { SECOND, sleep } from '#runtime/time'
import type { ExportSettings } from '#types/backup'
import type { MemberContext } from '../member/context.ts'
import { standbysIn } from '../member/peers.ts'
import { STREAMING_FILE } from '../streaming/database-home.ts'
import type { FollowerState, LogDescription, Primary } from '../streaming/engine.ts'
import { runTask } from '../streaming/tasks.ts'
import { FollowerAccounts, type FollowerSession } from './accounts.ts'
import { describeDisabledEvents, enableEvents } from './events.ts'
import { GtidPosition } from './gtids.ts'
import { scanFile } from './log-scan.ts'
import { ReceiptPoller } from './receipts.ts'
import { drainRelayLog } from './replica.ts'
import { MariadbServer } from './server.ts'

export const SYSTEM_FILE = 'system-id'
const FORK_FILE = 'fork'
const POLL_MS = 10
const START_LIMIT_MS = 5 * SECOND
const WAITING_STATE = 'Waiting for semi-sync ACK from slave'

/** The server reads at its start whether commits wait for a standby. */
export function noteWaiting(server: MariadbServer, isWaiting: boolean): Promise<void> {
  return writeAtomically(server.path('quorum.conf'), isWaiting ? 'ON\n' : 'OFF\n')
}

export class MariadbPrimary implements Primary {
  readonly server: MariadbServer
  private readonly accounts: FollowerAccounts
  private pollers: ReceiptPoller[] = []
  /** The followers that commits wait for. They are unknown until the quorum keeper has named them. */
  private awaited: readonly string[] | undefined
  private lastOffset = Number.POSITIVE_INFINITY
  private baseBackups = 0
  private prompting: Promise<unknown> | undefined

  constructor(private readonly member: MemberContext<ExportSettings>) {
    this.server = new MariadbServer(member)
    this.accounts = new FollowerAccounts(this.server)
  }

  /** A standby listens on another port, since a superuser could write to it. So a promotion restarts the server. */
  async promote(): Promise<void> {
    const { server, member } = this
    if (!(await server.isStandby())) return
    while (!(await drainRelayLog(server, member.signal))) await sleep(POLL_MS)
    await enableEvents(server)
    await writeAtomically(server.currentPath(FORK_FILE), `${(await server.position()).offset}`)
    await server.run(['promote'])
    await this.awaitStart()
  }

  async forkOffset(): Promise<number | undefined> {
    const text = await readIfExists(this.server.currentPath(FORK_FILE))
    return text === undefined ? undefined : Number(text)
  }

  systemId(): Promise<string> {
    return readOrCreate(this.server.currentPath(SYSTEM_FILE), () => randomToken(16))
  }

  async configure(followers: readonly string[]): Promise<void> {
    const { server } = this
    await writeAtomically(server.path(STREAMING_FILE), '')
    if (!(await server.row<{ isOn: number }>('SELECT @@log_bin AS isOn')).isOn) {
      await server.restart()
      await this.awaitStart()
    }
    await server.purgeLog()
    await this.updatePollers()
    // The owner may have changed this with SET GLOBAL.
    if (this.awaited) await this.setWaiting(this.awaited.length > 0)
    await this.accounts.update(followers, { areAdmitted: !(await this.isWaiting()) }).catch((error) => {
      // A backup locks the accounts. A new follower can wait for that, but the quorum cannot.
      if (errorCode(error) !== 'ER_LOCK_WAIT_TIMEOUT') throw error
    })
  }

  async stopStreaming(): Promise<void> {
    await this.stopPollers(this.pollers)
    this.awaited = undefined
    await this.server.run(['stop-streaming'])
  }

  /** Only standbys are listed, since mariadb-binlog on a PBS acknowledges nothing. */
  async followers(): Promise<FollowerState[]> {
    this.lastOffset = await this.offset()
    if (this.awaited?.length) await this.keepCommitsMoving(this.awaited)
    return this.pollers.flatMap(({ guid, record }) => {
      const receipt = record.current(performance.now())
      return receipt ? { guid, offset: receipt.offset, lagMs: receipt.lagMs } : []
    })
  }

  async offset(): Promise<number> {
    return GtidPosition.parse((await this.server.row<{ gtids: string }>('SELECT @@gtid_binlog_pos AS gtids')).gtids)
      .offset
  }

  async waitFor(guids: readonly string[]): Promise<void> {
    this.awaited = undefined
    if (guids.length > 0) {
      await this.accounts.admitOnly(guids)
      while (await this.disconnectAllBut(guids)) await sleep(POLL_MS)
    }
    await noteWaiting(this.server, guids.length > 0)
    await this.setWaiting(guids.length > 0)
    this.awaited = guids
    for (const poller of this.pollers) poller.wake()
  }

  async describeLog(): Promise<LogDescription> {
    const { server } = this
    const offset = await this.offset()
    const names = (await server.query<{ Log_name: string }>('SHOW BINARY LOGS')).map(({ Log_name }) => Log_name)
    const files: { name: string; start: number }[] = []
    for (const name of names) {
      const [row] = await server.query<{ gtids: string | null }>('SELECT BINLOG_GTID_POS(?, 4) AS gtids', [name])
      if (row?.gtids) files.push({ name, start: GtidPosition.parse(row.gtids).offset })
    }
    return {
      offset,
      oldest: files[0]?.start ?? offset,
      settings: await describeDisabledEvents(server),
      areSettingsInForce: true,
      binlog: { files, admitted: await this.accounts.admitted(), isWaiting: await this.isWaiting() },
    }
  }

  async shutDown(): Promise<number> {
    await this.server.hold()
    const newest = (await this.server.logFiles('binlog')).at(-1)
    if (!newest) throw new Error('The database has no log.')
    return (await scanFile(newest)).offset
  }

  addRoutes(app: Server): void {
    const { member } = this
    app.get('/v1/base-backup', { config: { access: ['pbs', 'follower'] } }, (_request, reply) => {
      this.baseBackups += 1
      const backup = outputStream((sink) =>
        runTask(member.settings(), ['send-base-backup'], { ...member.limits(), sink })
          .catch((error) => {
            member.log.warn(`A base backup failed: ${describeError(error)}`)
            throw error
          })
          .finally(() => {
            this.baseBackups -= 1
          }),
      )
      return reply.type('application/zstd').send(backup)
    })
  }

  async close(): Promise<void> {
    await this.stopPollers(this.pollers)
    await this.server.close()
  }

  /** A start that takes longer is left to the next step, so that it is reported. */
  private async awaitStart(): Promise<void> {
    const start = performance.now()
    const answers = (): Promise<boolean> => this.server.query('DO 1').then(Boolean, () => false)
    while (performance.now() - start < START_LIMIT_MS && !(await answers())) await sleep(2 * POLL_MS)
  }

  private async isWaiting(): Promise<boolean> {
    return Boolean((await this.server.row<{ isOn: number }>('SELECT @@rpl_semi_sync_master_enabled AS isOn')).isOn)
  }

  private async setWaiting(isWaiting: boolean): Promise<void> {
    if ((await this.isWaiting()) !== isWaiting)
      await this.server.query('SET GLOBAL rpl_semi_sync_master_enabled = ?', [Number(isWaiting)])
  }

  /** Ends the sessions through which other followers than these could acknowledge. Returns whether there were any. */
  private async disconnectAllBut(guids: readonly string[]): Promise<boolean> {
    const isBarred = ({ guid, acknowledges }: FollowerSession): boolean => acknowledges && !guids.includes(guid)
    const barred = (await this.accounts.sessions()).filter(isBarred)
    for (const { id } of barred) await this.accounts.disconnect(id)
    return barred.length > 0
  }

  /** Ends two kinds of wait that would last for ever. */
  private async keepCommitsMoving(awaited: readonly string[]): Promise<void> {
    const sessions = await this.server.query<{ id: number; state: string; ms: number }>(
      "SELECT id, state, time_ms + 0e0 AS ms FROM information_schema.processlist WHERE state IN (?, 'Waiting for backup lock')",
      [WAITING_STATE],
    )
    const waiting = sessions.filter(({ state }) => state === WAITING_STATE)
    if (!waiting.some(({ ms }) => ms > SECOND / 4)) return
    const receipts = this.pollers.flatMap(({ guid, record }) =>
      awaited.includes(guid) ? (record.current(performance.now()) ?? []) : [],
    )
    if (receipts.some(({ isAcknowledging, offset }) => isAcknowledging && offset >= this.lastOffset)) this.prompt()
    // A statement that waits for a standby holds up the backup from which that standby is to be made.
    if (receipts.length === 0 && this.baseBackups > 0 && sessions.length > waiting.length)
      for (const { id } of waiting) await this.accounts.disconnect(id)
  }

  /** An acknowledgement that was lost with a connection is not repeated, but the next one makes up for it. */
  private prompt(): void {
    this.prompting ??= this.server
      .run(['prompt'], AbortSignal.timeout(START_LIMIT_MS))
      .catch((error) => this.member.log.warn(`Could not prompt a standby: ${describeError(error)}`))
      .finally(() => {
        this.prompting = undefined
      })
  }

  private async updatePollers(): Promise<void> {
    const urls = standbysIn(this.member.settings())
    await this.stopPollers(this.pollers.filter(({ url }) => !urls.includes(url)))
    const primary = {
      offset: () => this.lastOffset,
      isAwaited: (guid: string) => Boolean(this.awaited?.includes(guid)),
    }
    for (const url of urls)
      if (!this.pollers.some((poller) => poller.url === url))
        this.pollers.push(new ReceiptPoller(this.member, url, primary))
  }

  private async stopPollers(stopping: readonly ReceiptPoller[]): Promise<void> {
    this.pollers = this.pollers.filter((poller) => !stopping.includes(poller))
    await Promise.all(stopping.map((poller) => poller.stop()))
  }
}
