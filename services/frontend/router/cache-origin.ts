import { once } from 'node:events'
import { createServer, request as httpRequest, type IncomingMessage, type ServerResponse } from 'node:http'
import { omit } from '#runtime/maps'
import { cannotListen, type Endpoint } from '#runtime/system/address'
import { MINUTE, SECOND } from '#runtime/time'
import { CACHE_NAME } from '../cache-keys.ts'
import { OWN_PORTS } from '../files.ts'
import { HOW_IT_CAME, UNREACHABLE } from '../protocol.ts'
import { hasBody, hasLifetime, isRead, isWrite, markForCache, mayStore } from './cache-rules.ts'
import { decideBehindCache, type Fetch, type Situation } from './decide.ts'
import { AnswerTimeout, endToEndHeaders, MAX_HEADER_BYTES, type Passage, type Relay, relayBody } from './relay.ts'
import { send } from './responders.ts'

/** Of one site's requests that the cache has passed on, since all sites share its connections. */
const BUSY_FETCHES = 512
/** Only a burst gets this far, since the requests of a busy site go around the cache. */
const MAX_FETCHES = 2048
/** Traffic Server holds on to an answer that it stores until more of it comes, also when the visitor has left. */
const MAX_STORING = 64

/** How many answers each site has under way. */
class Tally {
  private readonly counts = new Map<string, number>()

  of(site: string): number {
    return this.counts.get(site) ?? 0
  }

  /** Counts a response until it is closed. Returns false, and does not count it, if the site is at the limit. */
  admit(site: string, response: ServerResponse, limit: number): boolean {
    if (this.of(site) >= limit || response.destroyed) return false
    this.counts.set(site, this.of(site) + 1)
    response.once('close', () => {
      if (this.of(site) > 1) this.counts.set(site, this.of(site) - 1)
      else this.counts.delete(site)
    })
    return true
  }
}

function isFromCache({ headers }: IncomingMessage): boolean {
  return Boolean(headers.via?.split(',').at(-1)?.includes(CACHE_NAME))
}

function isInvalidation(request: IncomingMessage): boolean {
  return request.method === 'DELETE' && request.headers['max-forwards'] === '0' && isFromCache(request)
}

function refuse(response: ServerResponse, status: number, text: string): void {
  if (response.headersSent) response.destroy()
  else send(response, { status, text: `${text}\n` })
}

/**
 * The server behind the cache. It fetches what the cache lacks, and passes on the writes of cached sites. Caddy cannot
 * do this: before 2.8 it ends an answer that broke off as if it were whole, and the cache would keep that.
 */
export class CacheOrigin {
  private readonly fetches = new Tally()
  private readonly storing = new Tally()
  private readonly server = createServer(
    { keepAliveTimeout: 0, requestTimeout: 0, headersTimeout: MINUTE, maxHeaderSize: MAX_HEADER_BYTES },
    (request, response) => {
      this.answer(request, response).catch((error) => {
        if (error instanceof AnswerTimeout) refuse(response, 504, 'Gateway Timeout')
        else refuse(response, 503, UNREACHABLE)
      })
    },
  )

  constructor(
    private readonly address: string,
    private readonly situation: Situation,
    private readonly relay: Relay,
  ) {}

  get isListening(): boolean {
    return this.server.listening
  }

  async listen(): Promise<void> {
    if (this.isListening) return
    const endpoint: Endpoint = { host: this.address, port: OWN_PORTS.behindCache }
    const listening = once(this.server.listen({ ...endpoint, backlog: MAX_FETCHES }), 'listening')
    await listening.catch((error) => Promise.reject(cannotListen(endpoint, error)))
  }

  close(): void {
    this.server.close()
  }

  isBusy(site: string): boolean {
    return this.fetches.of(site) >= BUSY_FETCHES
  }

  private async answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const destination = decideBehindCache(request.headers.host ?? '', request.url ?? '', this.situation)
    if ('lane' in destination) return refuse(response, Number(destination.status), destination.text ?? '')
    // The cache passes it on if it cannot look the URL up, and a backend would take it for a real DELETE.
    if (isInvalidation(request)) return refuse(response, 404, 'The cache holds nothing for this URL.')
    const passage = this.passageTo(destination, request, response)
    const { method = '' } = request
    if (isRead(method) && isFromCache(request)) return this.fetch(request, response, passage)

    const answer = await this.relay.send(request, passage)
    if (isWrite(method)) await this.invalidate(request)
    await relayBody(answer, response.writeHead(answer.statusCode ?? 0, endToEndHeaders(answer)))
  }

  private passageTo(destination: Fetch, request: IncomingMessage, response: ServerResponse): Passage {
    const { target, host, path, query, isOpaque } = destination
    const hidden = isOpaque ? HOW_IT_CAME.map((name) => name.toLowerCase()) : []
    const departure = new AbortController()
    response.once('close', () => {
      if (!response.writableFinished || !request.complete) departure.abort()
    })
    const timeoutMs = this.situation.table.routing.settings.requestTimeout * SECOND
    const headers = omit(endToEndHeaders(request), ...hidden)
    return { target, host, path: path + query, headers, timeoutMs, signal: departure.signal }
  }

  private async fetch(request: IncomingMessage, response: ServerResponse, passage: Passage): Promise<void> {
    const { site } = passage.target
    if (!this.fetches.admit(site, response, MAX_FETCHES))
      return refuse(response, 503, 'This site has too many requests under way.')

    let answer = await this.relay.send(request, passage)
    const cookies = answer.headers['set-cookie']
    if (answer.statusCode === 304 && cookies && !hasBody(request.headers)) {
      // The cache would drop the cookies of a 304. The visitor has asked with no condition, so we do too.
      answer.destroy()
      const headers = omit(passage.headers, 'if-none-match', 'if-modified-since')
      answer = await this.relay.send(request, { ...passage, headers })
    }
    const headers = { ...(cookies && { 'set-cookie': cookies }), ...endToEndHeaders(answer) }
    const { statusCode: status = 0 } = answer
    const storesNoBody = status === 304 || !hasLifetime(headers)
    const isStorable =
      mayStore(request.headers, headers) && (storesNoBody || this.storing.admit(site, response, MAX_STORING))
    await relayBody(answer, response.writeHead(status, markForCache(status, headers, isStorable)))
  }

  /** With no forwards left, Traffic Server answers a DELETE itself, by dropping the URL's objects. */
  private async invalidate({ url: path, headers: { host } }: IncomingMessage): Promise<void> {
    if (!this.situation.isCacheUp) return
    const cache = { host: this.address, port: OWN_PORTS.cache, agent: false, signal: AbortSignal.timeout(2 * SECOND) }
    const deletion = httpRequest({ ...cache, method: 'DELETE', path, headers: { host, 'max-forwards': '0' } })
    // The backend has done the write, so its answer must pass even if the cache fails.
    await new Promise((resolve) =>
      deletion
        .on('error', resolve)
        .on('response', (done) => resolve(done.destroy()))
        .end(),
    )
  }
}
