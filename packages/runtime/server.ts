import { constants } from 'node:crypto'
import { createServer as createHttpServer } from 'node:http'
import { createServer as createHttpsServer, type Server as HttpsServer } from 'node:https'
import type { SecureContextOptions } from 'node:tls'
import { type TypeBoxTypeProvider, TypeBoxValidatorCompiler } from '@fastify/type-provider-typebox'
import Fastify, {
  type FastifyBaseLogger,
  type FastifyError,
  type FastifyInstance,
  type FastifyReply,
  LogController,
  type RawReplyDefaultExpression,
  type RawRequestDefaultExpression,
  type RawServerDefault,
} from 'fastify'
import { cannotListen, type Endpoint, formatEndpoint } from './address.ts'
import { acceptJson } from './bodies.ts'
import { describeError, UserError } from './errors.ts'
import { type Access, FailureLimit, guardRoutes, type RoleOf } from './guard.ts'
import type { Logger } from './log.ts'
import { type Measure, observe } from './metrics.ts'
import { type ErrorSender, explain, sendProblem } from './problems.ts'
import { MINUTE, SECOND } from './time.ts'
import { readTlsFiles, type TlsFiles } from './tls.ts'

declare module 'fastify' {
  interface FastifyContextConfig {
    /** Every route must say, so that none is open by accident. */
    access?: Access
    /** Where it differs from the server's. */
    sendError?: ErrorSender
  }
}

export type Server = FastifyInstance<
  RawServerDefault,
  RawRequestDefaultExpression,
  RawReplyDefaultExpression,
  FastifyBaseLogger,
  TypeBoxTypeProvider
>

export interface ServerOptions {
  log: Logger
  /** Undefined for plain HTTP. */
  tls: TlsFiles | undefined
  roleOf: RoleOf
  /** The scheme that a 401 names. By default, the one with which caucase asks for a client certificate. */
  challenge?: string
  bodyLimit?: number
  sendError?: ErrorSender
  /** Who may read /metrics. */
  monitors?: Access
  measures?: readonly Measure[]
}

const SHUTDOWN_GRACE_MS = 2 * SECOND
const DISCARD_LIMIT_MS = 10 * SECOND

/** Making session tickets is a quarter of a handshake's cost, and the clients that connect often never use them. */
function contextOf(tls: TlsFiles): SecureContextOptions {
  return { ...readTlsFiles(tls), secureOptions: constants.SSL_OP_NO_TICKET }
}

function createRenewingServer(tls: TlsFiles, log: Logger): HttpsServer {
  // Certificates are optional in the handshake: public routes have callers with none.
  const server = createHttpsServer({ ...contextOf(tls), requestCert: true, rejectUnauthorized: false })
  const timer = setInterval(() => {
    try {
      server.setSecureContext(contextOf(tls))
    } catch (error) {
      log.warn(`Could not read the certificate again, and keeps the one in use: ${describeError(error)}`)
    }
  }, 10 * MINUTE).unref()
  return server.once('close', () => clearInterval(timer))
}

/** Closing on a client that is still sending would cost it the reply, so the rest is read for a while first. */
function discardBody(reply: FastifyReply): void {
  const { raw } = reply.request
  if (raw.complete) return
  reply.removeHeader('connection')
  const timer = setTimeout(() => raw.socket.destroy(), DISCARD_LIMIT_MS).unref()
  raw.once('close', () => clearTimeout(timer)).resume()
}

export function createServer(options: ServerOptions): Server {
  const { log, tls, bodyLimit, challenge = 'transport', sendError = sendProblem } = options
  const app: Server = Fastify({
    loggerInstance: log as FastifyBaseLogger,
    logController: new LogController({ disableRequestLogging: true }),
    bodyLimit,
    routerOptions: { maxParamLength: 8192 },
    frameworkErrors: (error, request, reply) => sendError(reply as FastifyReply, explain(error, request)),
    serverFactory: (handler) => {
      const server = tls ? createRenewingServer(tls, log) : createHttpServer()
      server.keepAliveTimeout = 72 * SECOND
      return server.on('request', handler)
    },
  }).withTypeProvider<TypeBoxTypeProvider>()

  app.setValidatorCompiler(TypeBoxValidatorCompiler)
  // Replies are built field by field and checked by the compiler; generating serialisers would only slow the start.
  app.setSerializerCompiler(() => (data) => JSON.stringify(data))
  const failures = new FailureLimit()
  app.setErrorHandler(async (error: FastifyError, request, reply) => {
    const send = request.routeOptions.config.sendError ?? sendError
    const refusal = await failures.count(explain(error, request), reply)
    if (refusal.status === 401) reply.header('www-authenticate', challenge)
    discardBody(reply)
    send(reply, refusal)
    return reply
  })
  app.setNotFoundHandler(() => {
    throw new UserError({ code: 'NO_ROUTE', status: 404, message: 'No such route.', remedy: 'Check the URL.' })
  })
  acceptJson(app)
  guardRoutes(app, options.roleOf)
  observe(app, options.monitors ?? 'certified', options.measures ?? [])
  app.get('/health', { config: { access: 'public' } }, async () => ({ status: 'ok' }))
  return app
}

export async function listen(app: Server, endpoint: Endpoint): Promise<void> {
  await app.ready()
  try {
    await app.listen({ ...endpoint, listenTextResolver: () => `Listening on ${formatEndpoint(endpoint)}` })
  } catch (cause) {
    throw cannotListen(endpoint, cause)
  }
}

/** Lets the requests under way finish, for a short while. */
export async function closeServer(app: Server): Promise<void> {
  const closeIdle = setInterval(() => app.server.closeIdleConnections(), 20)
  const closeAll = setTimeout(() => app.server.closeAllConnections(), SHUTDOWN_GRACE_MS)
  await app.close()
  clearInterval(closeIdle)
  clearTimeout(closeAll)
}
