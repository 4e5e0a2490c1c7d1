import type { IncomingMessage } from 'node:http'
import type { Duplex } from 'node:stream'
import type { FastifyRequest } from 'fastify'
import { MONITOR, MonitorAuthorizer } from '#client/apis/monitors'
import { describeError, UserError } from '#runtime/errors'
import { unauthenticated } from '#runtime/http/access'
import type { GaugeSpec } from '#runtime/http/metrics'
import { sendTextError } from '#runtime/http/problems'
import { closeServer, createServer, listen, type Server } from '#runtime/http/server'
import { verifiedPeer } from '#runtime/http/tls'
import type { RunningService } from '#runtime/system/service'
import type { MemberRole, MemberSettings } from '#types/backup'
import { MASTER_NAME } from '#types/names'
import { answerPull, type ServeFolder, warnOfOldRsync } from '../transfer/daemon.ts'
import type { MemberContext } from './context.ts'
import { guidsIn, memberTlsFiles } from './peers.ts'

type SettingsWithPeers = MemberSettings & Partial<Record<MemberRole, string>>
type Context = MemberContext<SettingsWithPeers>

/** The peer that asks to pull a version. */
export interface Puller {
  guid: string | undefined
  role: string | undefined
}

/**
 * Calls `serve` with the folder of a version, and keeps that folder unchanged until `serve` returns or is cut off.
 * Throws if the puller may not have the version.
 */
export type VersionSource = (puller: Puller, id: number, serve: ServeFolder) => Promise<void>

/** What differs between the servers of an export, a PBS and an import. */
export interface MemberServerOptions {
  addRoutes(app: Server): void
  /** Returns the reason why the instance's promise fails, if it does. */
  failure(): Promise<string | undefined>
  onNewSettings?(): Promise<void> | void
  /** Stops the member's background work, and resolves once that has ended. */
  stopWork(): Promise<unknown>
  /** Without a source, the member answers no pull. */
  versionSource?: VersionSource
  measures?: GaugeSpec[]
  /** Returns the role of a caller who has a password instead of a member's certificate. */
  roleByPassword?(request: IncomingMessage): string | undefined
}

function roleByCertificate({ socket }: IncomingMessage, settings: SettingsWithPeers): string | undefined {
  const name = verifiedPeer(socket)?.name
  if (name === settings.guid) return 'self'
  if (name === MASTER_NAME) return 'master'
  const roles: MemberRole[] = ['export', 'pbs', 'import']
  const isIn = (list: string | undefined): boolean => guidsIn(list).some((guid) => guid === name)
  return roles.find((role) => isIn(settings[role])) ?? (isIn(settings.followers) ? 'follower' : undefined)
}

async function checkPassword(
  request: FastifyRequest,
  { roleByPassword }: MemberServerOptions,
): Promise<string | undefined> {
  const { authorization } = request.headers
  if (!authorization || !roleByPassword) return undefined
  return request.server.failureLimit.check(request, authorization, async () => {
    const role = roleByPassword(request.raw)
    if (!role) throw unauthenticated(request)
    return role
  })
}

/** The agent checks the promise after each run of the profile, so this route is also where new settings are noticed. */
function addPromiseRoute(app: Server, member: Context, { failure, onNewSettings }: MemberServerOptions): void {
  let seen = member.settings()
  app.get('/v1/promise', { config: { access: ['self'] } }, async () => {
    if (seen !== member.settings()) await onNewSettings?.()
    seen = member.settings()
    // An unusable time limit throws, and so fails the promise.
    member.timeLimitMs()
    const message = await failure()
    if (message) throw new UserError({ code: 'FAILING', status: 503, message })
    return 'ok\n'
  })
}

function acceptPulls(app: Server, member: Context, source: VersionSource): void {
  app.server.on('upgrade', async (request: IncomingMessage, socket: Duplex) => {
    const puller = (): Puller => ({
      guid: verifiedPeer(request.socket)?.name,
      role: roleByCertificate(request, member.settings()),
    })
    try {
      await answerPull(request, socket, {
        withVersion: (id, serve) => source(puller(), id, serve),
        limits: () => member.limits(),
      })
    } catch (error) {
      member.log.warn(`A pull did not complete: ${describeError(error)}`)
    }
  })
}

/** Listens on the member's TLS port. A caller's role comes from its certificate, and each route names the roles it admits. */
export async function serveMember(member: Context, options: MemberServerOptions): Promise<RunningService> {
  const { settings, log } = member
  const { measures, versionSource, addRoutes, roleByPassword, stopWork } = options
  const monitors = new MonitorAuthorizer()
  const app = createServer({
    log,
    tls: memberTlsFiles(settings()),
    sendError: sendTextError,
    roleOf: (request) =>
      request.routeOptions.url === '/metrics'
        ? monitors.roleOf(request.raw.socket, settings()['master-url'], memberTlsFiles(settings()))
        : (roleByCertificate(request.raw, settings()) ?? checkPassword(request, options)),
    monitors: [MONITOR],
    challenge: roleByPassword && 'Basic realm="slapstack"',
    measures,
  })
  addRoutes(app)
  addPromiseRoute(app, member, options)
  if (versionSource) acceptPulls(app, member, versionSource)
  const { address, port } = settings()
  await Promise.all([listen(app, { host: address, port: Number(port) }), warnOfOldRsync(log)])
  return { stop: () => member.close(() => Promise.all([stopWork(), closeServer(app)])) }
}
