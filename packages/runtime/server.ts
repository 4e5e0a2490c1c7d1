import { createServer as createHttpServer } from 'node:http'
import { createServer as createHttpsServer, type Server as HttpsServer } from 'node:https'
import { type TypeBoxTypeProvider, TypeBoxValidatorCompiler } from '@fastify/type-provider-typebox'
import Fastify, {
  type FastifyBaseLogger,
  type FastifyError,
  type FastifyInstance,
  type FastifyReply,
  type FastifyRequest,
  LogController,
  type RawReplyDefaultExpression,
  type RawRequestDefaultExpression,
  type RawServerDefault,
} from 'fastify'
import type { Problem } from '#types/common'
import { cannotListen, type Endpoint, formatEndpoint } from './address.ts'
import { describeError, UserError } from './errors.ts'
import type { Logger } from './log.ts'
import { describeViolations } from './schema.ts'
import { MINUTE, SECOND } from './time.ts'
import { readTlsFiles, type TlsFiles } from './tls.ts'

declare module 'fastify' {
  interface FastifyContextConfig {
    /** The roles that may call a route. Every route must say, so that none is open by accident. */
    access?: 'public' | readonly string[]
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
  /** The caller's role, or undefined for a stranger. */
  roleOf: (request: FastifyRequest) => Promise<string | undefined> | string | undefined
  bodyLimit?: number
  sendError?: (reply: FastifyReply, error: UserError) => void
}

const SHUTDOWN_GRACE_MS = 2 * SECOND

function sendProblem(reply: FastifyReply, { status, code, message, remedy }: UserError): void {
  const problem: Problem = { status, code, detail: message, remedy }
  reply.status(status).type('application/problem+json').send(problem)
}

/** For the protocols whose clients are people with curl. */
export function sendTextError(reply: FastifyReply, error: UserError): void {
  reply
    .status(error.status)
    .type('text/plain; charset=utf-8')
    .send(`${describeError(error)}\n`)
}

function explain(error: FastifyError, request: FastifyRequest): UserError {
  if (error instanceof UserError) return error
  if (error.validation) {
    return new UserError({
      code: 'INVALID_REQUEST',
      message: `The request's ${error.validationContext} is invalid: ${describeViolations(error.validation)}.`,
      remedy: 'Correct it and send it again.',
    })
  }
  if (error.statusCode === 413) {
    return new UserError({
      code: 'BODY_TOO_LARGE',
      status: 413,
      message: `The body is larger than the limit of ${request.routeOptions.bodyLimit} bytes. Nothing was changed.`,
      remedy: 'Send less.',
    })
  }
  if (error.statusCode && error.statusCode < 500) {
    return new UserError({ code: 'INVALID_REQUEST', status: error.statusCode, message: `${error.message}.` })
  }
  // The route's pattern, never the URL: a URL can carry a token.
  request.log.error({ err: error, route: request.routeOptions.url }, 'A request failed')
  return new UserError({
    code: 'INTERNAL',
    status: 500,
    message: 'The server failed to handle this request.',
    remedy: `Try again. Its operator finds the cause in its log, under ${request.id}.`,
  })
}

function createRenewingServer(tls: TlsFiles, log: Logger): HttpsServer {
  // Certificates are optional in the handshake: public routes have callers with none.
  const server = createHttpsServer({ ...readTlsFiles(tls), requestCert: true, rejectUnauthorized: false })
  const timer = setInterval(() => {
    try {
      server.setSecureContext(readTlsFiles(tls))
    } catch (error) {
      log.warn(`Could not read the certificate again, and keeps the one in use: ${describeError(error)}`)
    }
  }, 10 * MINUTE).unref()
  return server.once('close', () => clearInterval(timer))
}

function guardRoutes(app: Server, roleOf: ServerOptions['roleOf']): void {
  app.addHook('onRoute', ({ method, url, config }) => {
    if (!config?.access) throw new Error(`${method} ${url} does not say who may call it`)
  })
  app.addHook('onRequest', async (request, reply) => {
    const { access = [] } = request.routeOptions.config
    if (request.is404 || access === 'public') return
    const role = await roleOf(request)
    if (role === undefined) {
      reply.header('www-authenticate', 'transport')
      throw new UserError({
        code: 'UNAUTHENTICATED',
        status: 401,
        message: 'This call needs credentials that the server knows.',
        remedy: 'Present a current client certificate from its CA.',
      })
    }
    if (!access.includes(role)) {
      throw new UserError({
        code: 'FORBIDDEN',
        status: 403,
        message: `This call is for: ${access.join(', ')}. You are: ${role}.`,
        remedy: 'Use other credentials.',
      })
    }
  })
}

export function createServer({ log, tls, roleOf, bodyLimit, sendError = sendProblem }: ServerOptions): Server {
  const app: Server = Fastify({
    loggerInstance: log as FastifyBaseLogger,
    logController: new LogController({ disableRequestLogging: true }),
    bodyLimit,
    routerOptions: { maxParamLength: 4096 },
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
  app.setErrorHandler((error: FastifyError, request, reply) => sendError(reply, explain(error, request)))
  app.setNotFoundHandler(() => {
    throw new UserError({ code: 'NO_ROUTE', status: 404, message: 'No such route.', remedy: 'Check the URL.' })
  })
  guardRoutes(app, roleOf)
  app.get('/health', { config: { access: 'public' } }, async () => ({ status: 'ok' }))
  return app
}

/** Hands every body to the routes as bytes, whatever type the client declared. */
export function acceptAnyBody(app: Server): void {
  app.addHook('onRequest', async (request) => {
    request.raw.headers['content-type'] = 'application/octet-stream'
  })
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, body, done) => done(null, body))
}

export function bodyBytes(request: FastifyRequest): Buffer {
  return Buffer.isBuffer(request.body) ? request.body : Buffer.alloc(0)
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
