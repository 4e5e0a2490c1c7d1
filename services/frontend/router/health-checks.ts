import { once } from 'node:events'
import { request } from 'node:http'
import { connect as connectHttp2 } from 'node:http2'
import type { Socket } from 'node:net'
import { describeError } from '#runtime/errors'
import { SECOND } from '#runtime/time'
import type { HealthCheck, Site } from '#types/frontend'
import { type Pool, poolOf, type Target } from './backend-servers.ts'
import type { Dialler } from './dialler.ts'
import type { SiteLogs } from './site-logs.ts'
import type { RoutingTable } from './table.ts'

const USER_AGENT = 'slapstack-health-check'

/** For several servers with no check of their own, so that one that is down gets no requests. */
const CONNECTS: HealthCheck = { method: 'CONNECT', path: '/', timeout: 2, interval: 2, rise: 1, fall: 1 }

interface Job {
  target: Target
  authority: string
  check: HealthCheck
}

interface Watch extends Job {
  isUp: boolean
  /** How many results in a row have said otherwise. */
  streak: number
  timer?: NodeJS.Timeout
}

function jobsOf(site: Site): Job[] {
  const main = [site.http, site.https]
  return [...main, site.failover?.http, site.failover?.https].flatMap((backend) => {
    const check = main.includes(backend) ? site.check : undefined
    if (!backend || (!check && (backend.servers?.length ?? 0) < 2)) return []
    const { targets, authority } = poolOf(site, backend)
    return targets.map((target) => ({ target, authority, check: check ?? CONNECTS }))
  })
}

async function askInHttp1(
  socket: Socket,
  host: string,
  { method, path }: HealthCheck,
  signal: AbortSignal,
): Promise<number> {
  const headers = { host, connection: 'close', 'user-agent': USER_AGENT }
  const asking = request({ createConnection: () => socket, method, path, headers })
  // Closing it early is an error to the request.
  asking.on('error', () => undefined).end()
  const [{ statusCode }] = await once(asking, 'response', { signal })
  return statusCode
}

async function askInHttp2(
  socket: Socket,
  host: string,
  { method, path }: HealthCheck,
  signal: AbortSignal,
): Promise<number> {
  const session = connectHttp2(`http://${host}`, { createConnection: () => socket })
  // The stream reports the session's errors too.
  session.on('error', () => undefined)
  try {
    const asking = session.request({ ':method': method, ':path': path, 'user-agent': USER_AGENT }, { endStream: true })
    const [headers] = await once(
      asking.on('error', () => undefined),
      'response',
      { signal },
    )
    return headers[':status']
  } finally {
    session.destroy()
  }
}

/** Probes backends. What it knows of one outlasts every change of the sites. */
export class Health {
  private watches = new Map<string, Watch>()

  constructor(
    private readonly dialler: Dialler,
    private readonly logs: SiteLogs,
  ) {}

  follow(table: RoutingTable): void {
    const last = this.watches
    this.watches = new Map()
    for (const job of table.routing.sites.flatMap(jobsOf)) {
      const { id } = job.target
      if (this.watches.has(id)) continue
      const known = last.get(id)
      const isSame = known && JSON.stringify(known.check) === JSON.stringify(job.check)
      const watch = isSame ? known : { ...job, isUp: known?.isUp ?? true, streak: 0 }
      this.watches.set(id, watch)
      // Spread out, since a start begins them all.
      if (!isSame) this.schedule(watch, Math.random() * SECOND)
    }
    for (const [id, watch] of last) if (this.watches.get(id) !== watch) clearTimeout(watch.timer)
  }

  /** Takes the healthy servers in turn. */
  pick(pool: Pool): Target | undefined {
    const healthy = pool.targets.filter(({ id }) => this.watches.get(id)?.isUp ?? true)
    pool.turn = (pool.turn + 1) % (healthy.length || 1)
    return healthy[pool.turn]
  }

  private schedule(watch: Watch, delayMs: number): void {
    watch.timer = setTimeout(async () => {
      const failure = await this.probe(watch).catch(describeError)
      if (this.watches.get(watch.target.id) !== watch) return
      this.count(watch, failure)
      this.schedule(watch, watch.check.interval * SECOND)
    }, delayMs).unref()
  }

  private count(watch: Watch, failure: string | undefined): void {
    const { target, check, isUp } = watch
    watch.streak = isUp === (failure === undefined) ? 0 : watch.streak + 1
    if (watch.streak < (isUp ? check.fall : check.rise)) return
    Object.assign(watch, { isUp: !isUp, streak: 0 })
    this.logs.addError(target.site, `The backend ${target.dial} is ${isUp ? `down: ${failure}` : 'up again.'}`)
  }

  /** Returns what is wrong, if anything. */
  private async probe({ target, authority, check }: Job): Promise<string | undefined> {
    const { method, timeout } = check
    const signal = AbortSignal.timeout(timeout * SECOND)
    const socket = await this.dialler.connect(target, signal)
    try {
      if (method === 'CONNECT') return undefined
      const status = await (target.http2 ? askInHttp2 : askInHttp1)(socket, authority, check, signal)
      return status >= 200 && status < 400 ? undefined : `it answered ${status}`
    } catch (error) {
      return signal.aborted ? 'it did not answer in time' : describeError(error)
    } finally {
      socket.destroy()
    }
  }
}
