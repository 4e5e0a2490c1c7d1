import { Pool } from 'undici'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { splitUrls } from '#runtime/system/address'

const UNTRUSTED = "Check this machine's clock, and that it has the CA's current certificate."

export interface Origin {
  origin: string
  pool: Pool
}

interface Service {
  url: string
  name: string
  plain?: boolean
}

function originOf(text: string, { name, plain }: Service): string {
  const url = URL.parse(text)
  if (url?.protocol === (plain ? 'http:' : 'https:')) return url.origin
  throw new UserError({
    code: 'BAD_URL',
    message: `${JSON.stringify(text)} is not an ${plain ? 'http' : 'https'} URL.`,
    remedy: `Give the URL of ${name}, such as ${plain ? 'http://127.0.0.1:8890' : 'https://127.0.0.1:8443'}.`,
  })
}

/** Whether it failed while connecting, before anything was sent. */
function wasNotSent(error: unknown): boolean {
  return /^(ECONNREFUSED|EHOSTUNREACH|ENETUNREACH|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT)$|CERT/.test(
    errorCode(error) ?? '',
  )
}

/** The replicas of a service. Calls go to the one that last answered, and move on when it fails. */
export class Origins {
  private readonly replicas: Origin[]
  private current = 0

  constructor(
    private readonly service: Service,
    options: Pool.Options,
  ) {
    const origins = splitUrls(service.url).map((text) => originOf(text, service))
    this.replicas = origins.map((origin) => ({ origin, pool: new Pool(origin, options) }))
  }

  /** `work` throws a UserError for a refusal, and anything else for a failure of the connection. */
  async attempt<T>(
    { isRepeatable, signal }: { isRepeatable: boolean; signal?: AbortSignal },
    work: (replica: Origin) => Promise<T>,
  ): Promise<T> {
    const { replicas, current } = this
    const failures = new Map<string, unknown>()
    for (const replica of [...replicas.slice(current), ...replicas.slice(0, current)]) {
      // An abort does not end the wait for a connection, and the next call must not join that wait.
      const leave = (): void => this.leave(replica)
      signal?.addEventListener('abort', leave)
      try {
        return await work(replica)
      } catch (error) {
        if (error instanceof UserError && error.code !== 'DATABASE_UNAVAILABLE') throw error
        leave()
        failures.set(replica.origin, error)
        if (signal?.aborted || !(isRepeatable || wasNotSent(error))) break
      } finally {
        signal?.removeEventListener('abort', leave)
      }
    }
    throw this.explain(failures)
  }

  async close(): Promise<void> {
    await Promise.all(this.replicas.map(({ pool }) => pool.destroy()))
  }

  private leave(replica: Origin): void {
    if (this.replicas[this.current] === replica) this.current = (this.current + 1) % this.replicas.length
  }

  private explain(failures: Map<string, unknown>): UserError {
    const causes = [...failures.values()]
    const refusal = causes.find((cause) => cause instanceof UserError)
    if (refusal) return refusal
    const places = [...failures].map(([origin, cause]) => `${origin} (${describeError(cause)})`)
    const isUntrusted = causes.some((cause) => /CERT|SIGNATURE/.test(errorCode(cause) ?? ''))
    return new UserError({
      code: 'UNREACHABLE',
      status: 502,
      message: `No answer from ${this.service.name} at ${places.join(' or ')}.`,
      remedy: isUntrusted ? UNTRUSTED : 'Check that it is running.',
      cause: causes.at(-1),
    })
  }
}
