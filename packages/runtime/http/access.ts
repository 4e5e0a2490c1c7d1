import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { RateLimiterMemory, RateLimiterRes } from 'rate-limiter-flexible'
import { UserError } from '../errors.ts'
import { SECOND } from '../time.ts'
import { expiryNotice } from './tls.ts'

/** Who may call a route: anyone, or these roles. */
export type Access = 'public' | readonly string[]

/** The caller's role, or undefined for a stranger. */
export type RoleOf = (request: FastifyRequest) => Promise<string | undefined> | string | undefined

const FAILURES_PER_MINUTE = 20
const FAILED_AUTHENTICATION = ['UNAUTHENTICATED', 'BAD_TOKEN']

/** `enrolment` is what a client whose certificate has expired must do. */
export function unauthenticated({ socket }: FastifyRequest, enrolment?: string): UserError {
  const expiry = expiryNotice(socket)
  return new UserError({
    code: 'UNAUTHENTICATED',
    status: 401,
    message: expiry ?? 'This call needs credentials that the server knows.',
    remedy: (expiry && enrolment) ?? 'Present a current, unrevoked client certificate from its CA.',
  })
}

export function guardRoutes(app: FastifyInstance, roleOf: RoleOf, enrolment?: string): void {
  app.addHook('onRoute', ({ method, url, config }) => {
    if (!config?.access) throw new Error(`${method} ${url} does not say who may call it`)
  })
  app.addHook('onRequest', async (request) => {
    const { access = [] } = request.routeOptions.config
    if (request.is404 || access === 'public') return
    const role = await roleOf(request)
    if (role === undefined) throw unauthenticated(request, enrolment)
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

/** Limits failed authentication by address. Good credentials always pass, so nobody can lock a neighbour out. */
export class FailureLimit {
  private readonly failures = new RateLimiterMemory({ points: FAILURES_PER_MINUTE, duration: 60 })

  /** Returns the error to send in place of this one. */
  async count(error: UserError, reply: FastifyReply): Promise<UserError> {
    if (!FAILED_AUTHENTICATION.includes(error.code)) return error
    const { request } = reply
    try {
      await this.failures.consume(request.ip)
      return error
    } catch (refusal) {
      if (!(refusal instanceof RateLimiterRes)) throw refusal
      if (refusal.consumedPoints === FAILURES_PER_MINUTE + 1) request.log.warn(`${request.ip} keeps failing to sign in`)
      const message = `${error.message} Your address has failed more than ${FAILURES_PER_MINUTE} times in a minute.`
      reply.header('retry-after', Math.ceil(refusal.msBeforeNext / SECOND))
      return new UserError({ code: 'TOO_MANY_FAILURES', status: 429, message, remedy: error.remedy })
    }
  }
}
