import type { IncomingMessage } from 'node:http'
import type { Duplex } from 'node:stream'
import { MemberClient, parseMember } from '#client/apis/member'
import { MONITOR, Monitors } from '#client/apis/monitors'
import { borrow } from '#client/transport/connection'
import { isRejection } from '#client/transport/refusals'
import { describeError, UserError } from '#runtime/errors'
import type { Measure } from '#runtime/http/metrics'
import { sendTextError } from '#runtime/http/problems'
import { closeServer, createServer, listen, type Server } from '#runtime/http/server'
import { type TlsFiles, verifiedPeer } from '#runtime/http/tls'
import { createLogger, type Logger } from '#runtime/log'
import { SECOND } from '#runtime/time'
import type { MemberRole, MemberSettings } from '#types/backup'
import { MASTER_NAME } from '#types/names'
import { STEP_LIMIT_MS } from '#types/resilience'
import { answerPull, type Serve, warnOfOldRsync } from '../transfer/daemon.ts'
import { State } from './state.ts'

type Settings = MemberSettings & Partial<Record<MemberRole, string>>

export interface Puller {
  guid: string | undefined
  role: string | undefined
}

/** Calls `serve` with the folder of a version, and keeps that folder still until it returns or is cut off. */
export type VersionSource = (puller: Puller, id: number, serve: Serve) => Promise<void>

/** What one kind of member serves. */
export interface Duties {
  addRoutes(app: Server): void
  /** What fails its promise, if anything does. */
  failure(): Promise<string | undefined>
  onNewSettings?(): Promise<void> | void
  versions?: VersionSource
  measures?: Measure[]
  roleOfStranger?(request: IncomingMessage): string | undefined
}

export function peersIn(list = ''): string[] {
  return list.split(' ').filter(Boolean)
}

function tlsOf(settings: MemberSettings): TlsFiles {
  return { caFile: settings['ca-file'], certFile: settings['cert-file'], keyFile: settings['key-file'] }
}

function readTimeLimit(text: string): number {
  const limit = Number(text) * SECOND
  if (limit >= SECOND && limit <= STEP_LIMIT_MS) return limit
  throw new UserError({
    code: 'BAD_TIME_LIMIT',
    message: `resiliency-time-limit ${JSON.stringify(text)} is unusable.`,
    remedy: `Give a number of seconds from 1 to ${STEP_LIMIT_MS / SECOND}.`,
  })
}

/** What the export, the PBS and the import share: settings, state, and a port open only to the tree's own instances. */
export class Member<Own extends Settings> {
  readonly log: Logger = createLogger('pbs')
  private readonly stopping = new AbortController()
  private app: Server | undefined

  private constructor(
    readonly settings: () => Own,
    readonly state: State,
  ) {}

  static async open<Own extends Settings>(settings: () => Own): Promise<Member<Own>> {
    return new Member(settings, await State.open(settings()['state-directory']))
  }

  get signal(): AbortSignal {
    return this.stopping.signal
  }

  timeLimitMs(): number {
    return readTimeLimit(this.settings()['time-limit'])
  }

  /** For one export, transfer or import. */
  limits(): { timeoutMs: number; signal: AbortSignal } {
    return { timeoutMs: this.timeLimitMs(), signal: this.signal }
  }

  async callPeer<T>(peer: string, work: (client: MemberClient) => Promise<T>): Promise<T> {
    const tls = tlsOf(this.settings())
    try {
      return await borrow(new MemberClient(parseMember(peer), { ca: { file: tls.caFile }, credential: tls }), work)
    } catch (cause) {
      if (!isRejection(cause)) throw cause
      const message = `${parseMember(peer).guid} does not know this instance: not yet, or no longer.`
      throw new UserError({ code: 'NOT_A_PEER', status: 502, message, cause })
    }
  }

  async serve(duties: Duties): Promise<void> {
    const { measures, versions, addRoutes, roleOfStranger } = duties
    const monitors = new Monitors()
    const app = createServer({
      log: this.log,
      tls: tlsOf(this.settings()),
      sendError: sendTextError,
      roleOf: ({ raw, routeOptions }) =>
        routeOptions.url === '/metrics'
          ? monitors.roleOf(raw.socket, this.settings()['master-url'], tlsOf(this.settings()))
          : (this.roleOf(raw) ?? roleOfStranger?.(raw)),
      monitors: [MONITOR],
      challenge: roleOfStranger && 'Basic realm="slapstack"',
      measures,
    })
    this.app = app
    addRoutes(app)
    this.addPromise(app, duties)
    if (versions) app.server.on('upgrade', (request, socket) => this.offer(versions, request, socket))
    const { address, port } = this.settings()
    await Promise.all([listen(app, { host: address, port: Number(port) }), warnOfOldRsync(this.log)])
  }

  /** Interrupts the work under way, waits for `endWork`, then closes. */
  async stop(endWork: () => Promise<unknown>): Promise<void> {
    this.stopping.abort()
    await Promise.all([endWork(), this.app && closeServer(this.app)])
    await this.state.db.destroy()
  }

  /** The agent asks after each run of the profile, so this is also where new settings are noticed. */
  private addPromise(app: Server, { failure, onNewSettings }: Duties): void {
    let seen = this.settings()
    app.get('/v1/promise', { config: { access: ['self'] } }, async () => {
      if (seen !== this.settings()) await onNewSettings?.()
      seen = this.settings()
      this.timeLimitMs()
      const message = await failure()
      if (message) throw new UserError({ code: 'FAILING', status: 503, message })
      return 'ok\n'
    })
  }

  private async offer(source: VersionSource, request: IncomingMessage, socket: Duplex): Promise<void> {
    const puller = (): Puller => ({ guid: verifiedPeer(request.socket)?.name, role: this.roleOf(request) })
    try {
      await answerPull(request, socket, {
        lend: (id, serve) => source(puller(), id, serve),
        limits: () => this.limits(),
      })
    } catch (error) {
      this.log.warn(`A pull did not complete: ${describeError(error)}`)
    }
  }

  private roleOf({ socket }: IncomingMessage): string | undefined {
    const name = verifiedPeer(socket)?.name
    const settings = this.settings()
    if (name === settings.guid) return 'self'
    if (name === MASTER_NAME) return 'master'
    const roles: MemberRole[] = ['export', 'pbs', 'import']
    return roles.find((role) => peersIn(settings[role]).some((peer) => parseMember(peer).guid === name))
  }
}
