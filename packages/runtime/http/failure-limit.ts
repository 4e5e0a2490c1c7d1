import type { FastifyReply, FastifyRequest } from 'fastify'
import { RateLimiterMemory } from 'rate-limiter-flexible'
import { KeyedMutex } from '../async/keyed-mutex.ts'
import { UserError } from '../errors.ts'
import { sha256 } from '../secrets.ts'
import { HOUR, SECOND } from '../time.ts'

const MAX_PER_MINUTE = 20
const ACCEPTED_SECRET_LIFETIME_MS = 12 * HOUR
const FAILED_AUTHENTICATION = ['UNAUTHENTICATED', 'BAD_TOKEN']

function isFailedAuthentication(error: unknown): boolean {
  return error instanceof UserError && FAILED_AUTHENTICATION.includes(error.code)
}

function tooManyFailures(message: string, remedy: string | undefined): UserError {
  return new UserError({ code: 'TOO_MANY_FAILURES', status: 429, message, remedy })
}

/**
 * Limits how fast one address can guess tokens and passwords.
 *
 * Once an address has sent 20 different wrong secrets within a minute, further ones are refused without being checked,
 * so even a right guess learns nothing. Other people may share that address, and three rules keep them working. A client
 * certificate cannot be guessed, and is never limited. A secret that was accepted from the address is still checked.
 * And a script that repeats one revoked token has made only one guess.
 */
export class FailureLimit {
  /** These two count by address. */
  private readonly failures = new RateLimiterMemory({ points: MAX_PER_MINUTE, duration: 60 })
  private readonly guesses = new RateLimiterMemory({ points: MAX_PER_MINUTE, duration: 60 })
  /** These two remember a secret's hash together with its address. */
  private readonly rejected = new RateLimiterMemory({ points: 1, duration: 60 })
  private readonly accepted = new RateLimiterMemory({ points: 1, duration: ACCEPTED_SECRET_LIFETIME_MS / SECOND })
  private readonly mutex = new KeyedMutex()

  /** Runs `verify`, which must throw a failed authentication if the secret is wrong, unless the address may not guess. */
  async check<T>({ ip }: FastifyRequest, secret: string, verify: () => Promise<T>): Promise<T> {
    const key = sha256(`${ip} ${secret}`)
    if (await this.accepted.get(key)) return verify()
    // New secrets are checked one at a time, or a burst of guesses would all pass before the first was counted.
    return this.mutex.run(ip, () => this.checkGuess(ip, key, verify))
  }

  /** Counts an error that is about to be sent, and returns the one to send in its place. */
  async count(error: UserError, reply: FastifyReply): Promise<UserError> {
    const { ip, log } = reply.request
    if (error.code === 'TOO_MANY_FAILURES') {
      reply.header('retry-after', Math.ceil(((await this.guesses.get(ip))?.msBeforeNext ?? 0) / SECOND))
    }
    if (!isFailedAuthentication(error)) return error
    const { consumedPoints, msBeforeNext } = await this.failures.penalty(ip)
    if (consumedPoints <= MAX_PER_MINUTE) return error
    if (consumedPoints === MAX_PER_MINUTE + 1) log.warn(`${ip} keeps failing to sign in`)
    reply.header('retry-after', Math.ceil(msBeforeNext / SECOND))
    const message = `${error.message} Your address has failed more than ${MAX_PER_MINUTE} times in a minute.`
    return tooManyFailures(message, error.remedy)
  }

  private async checkGuess<T>(ip: string, key: string, verify: () => Promise<T>): Promise<T> {
    if ((await this.guesses.get(ip))?.remainingPoints === 0) {
      throw tooManyFailures(
        `Your address has sent ${MAX_PER_MINUTE} wrong tokens or passwords within a minute, so this one was not checked.`,
        'Wait for a minute, or use a client certificate.',
      )
    }
    try {
      const result = await verify()
      await this.accepted.penalty(key)
      return result
    } catch (error) {
      const isNewGuess = isFailedAuthentication(error) && (await this.rejected.penalty(key)).isFirstInDuration
      if (isNewGuess) await this.guesses.penalty(ip)
      throw error
    }
  }
}
