import type { IncomingMessage } from 'node:http'
import type { Duplex } from 'node:stream'
import { MemberClient, parseMember } from '#client/backup'
import { borrow } from '#client/connection'
import { describeError, UserError } from '#runtime/errors'
import { createLogger, type Logger } from '#runtime/log'
import { sendTextError } from '#runtime/problems'
import { closeServer, createServer, listen, type Server } from '#runtime/server'
import { type TlsFiles, verifiedPeer } from '#runtime/tls'
import type { MemberSettings } from '#types/backup'
import { MASTER_NAME } from '#types/names'
import { RSYNC_PATH, serveDirectory } from './rsync.ts'
import { State } from './state.ts'

type PeerRole = 'export' | 'pbs' | 'import'
type Settings = MemberSettings & Partial<Record<PeerRole, string>>

/** Calls `serve` with the folder of a version, and keeps that folder still until it returns. */
export type VersionSource = (id: number, serve: (directory: string) => Promise<void>) => Promise<void>

export function peersIn(list = ''): string[] {
  return list.split(' ').filter(Boolean)
}

function tlsOf(settings: MemberSettings): TlsFiles {
  return { caFile: settings['ca-file'], certFile: settings['cert-file'], keyFile: settings['key-file'] }
}

/** What the export, the PBS and the import share: settings, state, and a port open only to the tree's own instances. */
export class Member<Own extends Settings> {
  readonly app: Server
  readonly log: Logger = createLogger('pbs')
  private readonly stopping = new AbortController()

  private constructor(
    readonly settings: () => Own,
    readonly state: State,
  ) {
    this.app = createServer({
      log: this.log,
      tls: tlsOf(settings()),
      sendError: sendTextError,
      roleOf: ({ raw }) => this.roleOf(raw),
    })
  }

  static async open<Own extends Settings>(settings: () => Own): Promise<Member<Own>> {
    return new Member(settings, await State.open(settings()['state-directory']))
  }

  get signal(): AbortSignal {
    return this.stopping.signal
  }

  callPeer<T>(peer: string, work: (client: MemberClient) => Promise<T>): Promise<T> {
    const tls = tlsOf(this.settings())
    return borrow(new MemberClient(parseMember(peer), { ca: { file: tls.caFile }, credential: tls }), work)
  }

  /** Answers the instance's promise. `check` returns what is wrong, if anything is. */
  promises(check: () => Promise<string | undefined>): void {
    this.app.get('/v1/promise', { config: { access: ['self'] } }, async () => {
      const failure = await check()
      if (failure) throw new UserError({ code: 'FAILING', status: 503, message: failure })
      return 'ok\n'
    })
  }

  offersVersions(to: PeerRole, source: VersionSource): void {
    this.app.server.on('upgrade', async (request: IncomingMessage, socket: Duplex) => {
      socket.on('error', () => socket.destroy())
      let answered = false
      try {
        if (this.roleOf(request) !== to || !request.url?.startsWith(RSYNC_PATH))
          throw new Error('the caller may not pull')
        await source(Number(request.url.slice(RSYNC_PATH.length)), (directory) => {
          answered = true
          socket.write('HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: rsync\r\n\r\n')
          return serveDirectory(socket, {
            directory,
            stateDirectory: this.settings()['state-directory'],
            signal: this.signal,
          })
        })
      } catch (error) {
        this.log.warn(`A pull did not complete: ${describeError(error)}`)
        if (answered) socket.destroy()
        else socket.end('HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n', () => socket.destroy())
      }
    })
  }

  listen(): Promise<void> {
    const { address, port } = this.settings()
    return listen(this.app, { host: address, port: Number(port) })
  }

  /** Interrupts the work under way, waits for `endWork`, then closes. */
  async stop(endWork: () => Promise<unknown>): Promise<void> {
    this.stopping.abort()
    await Promise.all([endWork(), closeServer(this.app)])
    await this.state.db.destroy()
  }

  private roleOf({ socket }: IncomingMessage): string | undefined {
    const name = verifiedPeer(socket)?.name
    const settings = this.settings()
    if (name === settings.guid) return 'self'
    if (name === MASTER_NAME) return 'master'
    const roles: PeerRole[] = ['export', 'pbs', 'import']
    return roles.find((role) => peersIn(settings[role]).some((peer) => parseMember(peer).guid === name))
  }
}
