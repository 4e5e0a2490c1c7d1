import type { FastifyReply } from 'fastify'
import { RateLimiterMemory, RateLimiterRes } from 'rate-limiter-flexible'
import { UserError } from '../errors.ts'
import { SECOND } from '../time.ts'

const FAILURES_PER_MINUTE = 20
const FAILED_AUTHENTICATION = ['UNAUTHENTICATED', 'BAD_TOKEN']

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
