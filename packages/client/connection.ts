import { readFileSync } from 'node:fs'
import type { Duplex, Readable } from 'node:stream'
import { checkServerIdentity, type PeerCertificate } from 'node:tls'
import { buildConnector, Client, type Dispatcher, Pool } from 'undici'
import { cleanPem } from '#pki/pem'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { SECOND } from '#runtime/time'
import { refusalOf } from './refusals.ts'

export interface Trust {
  /** The CA's certificate, as a file that is read at each connection, or as text. */
  ca: { file: string } | { pem: string }
  /** Its revocation lists, in PEM. With them, a revoked server is refused. */
  crls?: string[]
  credential?: { certFile: string; keyFile: string } | undefined
}

export interface Target extends Trust {
  url: string
  /** The common name that the server's certificate must carry, on top of the URL's host. */
  name: string
  /** For caucase's anonymous port alone. */
  plain?: boolean
  connectTimeoutMs?: number
}

export interface Call {
  json?: unknown
  body?: string | Buffer
  headers?: Record<string, string>
  timeoutMs?: number
  signal?: AbortSignal
}

export interface Reply {
  text: string
  headers: Dispatcher.ResponseData['headers']
}

const UNTRUSTED = "Check this machine's clock, and that it has the CA's current certificate."
const DEFAULT_TIMEOUT_MS = 30 * SECOND
const MAX_REPLY_BYTES = 64 * 1024 * 1024

function readPem(path: string): string {
  // An empty text would stand for the system's CAs.
  return cleanPem(readFileSync(path)) || '\n'
}

function connector({ ca, crls, credential, name, connectTimeoutMs }: Target): buildConnector.connector {
  function checkIdentity(host: string, certificate: PeerCertificate): Error | undefined {
    if (certificate.subject?.CN !== name) return new Error(`its certificate is not that of ${name}`)
    return checkServerIdentity(host, certificate)
  }
  // Files are read for each connection, so that a renewed certificate is used without a restart.
  return (options, callback) => {
    try {
      buildConnector({
        ca: 'file' in ca ? readPem(ca.file) : ca.pem,
        ...(credential && { cert: readPem(credential.certFile), key: readPem(credential.keyFile) }),
        crl: crls,
        timeout: connectTimeoutMs,
        checkServerIdentity: checkIdentity,
      })(options, callback)
    } catch (error) {
      queueMicrotask(() => callback(error as Error, null))
    }
  }
}

function refusal(status: number, { text, headers }: Reply): UserError {
  return refusalOf(status, text, (name) => headers[name]?.toString())
}

/** Verified HTTPS to one of our services. Every failure is a UserError. */
export class Connection {
  private readonly origin: string
  private readonly pool: Pool

  constructor(protected readonly target: Target) {
    const url = URL.parse(target.url)
    if (url?.protocol !== (target.plain ? 'http:' : 'https:')) {
      throw new UserError({
        code: 'BAD_URL',
        message: `${JSON.stringify(target.url)} is not an ${target.plain ? 'http' : 'https'} URL.`,
        remedy: `Give the URL of ${target.name}, such as ${target.plain ? 'http://127.0.0.1:8890' : 'https://127.0.0.1:8443'}.`,
      })
    }
    this.origin = url.origin
    this.pool = new Pool(url.origin, {
      connect: target.plain ? undefined : connector(target),
      maxResponseSize: MAX_REPLY_BYTES,
    })
  }

  async call(method: Dispatcher.HttpMethod, path: string, call: Call = {}): Promise<Reply> {
    const { json, timeoutMs = DEFAULT_TIMEOUT_MS, signal } = call
    let status: number
    let reply: Reply
    try {
      const response = await this.pool.request({
        method,
        path,
        signal,
        headers: { ...(json !== undefined && { 'content-type': 'application/json' }), ...call.headers },
        body: json === undefined ? call.body : JSON.stringify(json),
        headersTimeout: timeoutMs,
        bodyTimeout: timeoutMs,
      })
      status = response.statusCode
      reply = { text: await response.body.text(), headers: response.headers }
    } catch (cause) {
      throw this.unreachable(cause)
    }
    if (status >= 300) throw refusal(status, reply)
    return reply
  }

  async json<T>(method: Dispatcher.HttpMethod, path: string, call?: Call): Promise<T> {
    return JSON.parse((await this.call(method, path, call)).text)
  }

  /** For a reply of any size. It has a connection of its own, which outlives `close`. */
  async download(path: string, timeoutMs: number): Promise<Readable> {
    const client = new Client(this.origin, { connect: connector(this.target) })
    const response = client.request({ method: 'GET', path, headersTimeout: timeoutMs, bodyTimeout: timeoutMs })
    // This waits for the reply's end.
    client.close().catch(() => undefined)
    const { statusCode, headers, body } = await response.catch((cause) => Promise.reject(this.unreachable(cause)))
    if (statusCode < 300) return body
    const [start = ''] = await body.take(1).toArray()
    throw refusal(statusCode, { text: String(start), headers })
  }

  /** Opens a byte stream through an HTTP Upgrade. */
  async openStream(path: string, protocol: string, signal: AbortSignal): Promise<Duplex> {
    try {
      return (await this.pool.upgrade({ path, protocol, signal })).socket
    } catch (cause) {
      throw this.unreachable(cause)
    }
  }

  close(): Promise<void> {
    return this.pool.destroy()
  }

  private unreachable(cause: unknown): UserError {
    return new UserError({
      code: 'UNREACHABLE',
      status: 502,
      message: `No answer from ${this.target.name} at ${this.origin} (${describeError(cause)}).`,
      remedy: /CERT|SIGNATURE/.test(errorCode(cause) ?? '') ? UNTRUSTED : 'Check that it is running.',
      cause,
    })
  }
}

/** Lends a client for one piece of work, and closes it afterwards. */
export async function borrow<Lent extends Pick<Connection, 'close'>, T>(
  client: Lent,
  work: (client: Lent) => Promise<T>,
): Promise<T> {
  try {
    return await work(client)
  } finally {
    await client.close()
  }
}
