import { readFileSync } from 'node:fs'
import type { Duplex, Readable } from 'node:stream'
import { checkServerIdentity, type PeerCertificate } from 'node:tls'
import { buildConnector, Client, type Dispatcher } from 'undici'
import { cleanPem } from '#pki/pem'
import type { UserError } from '#runtime/errors'
import { splitUrls } from '#runtime/system/address'
import { SECOND } from '#runtime/time'
import { Origins } from './origins.ts'
import { refusalOf } from './refusals.ts'

export interface Trust {
  /** The CA's certificate, as a file that is read at each connection, or as text. */
  ca: { file: string } | { pem: string }
  /** Its revocation lists, in PEM. With them, a revoked server is refused. */
  crls?: string[]
  credential?: { certFile: string; keyFile: string } | undefined
}

export interface Target extends Trust {
  /** Or several, of replicas, with commas between them. */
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
  /** Whether it may be sent to a second replica when the first may have got it. By default, a GET or a PUT may. */
  isRepeatable?: boolean
}

export interface Reply {
  text: string
  headers: Dispatcher.ResponseData['headers']
}

const DEFAULT_TIMEOUT_MS = 30 * SECOND
const REPLICA_CONNECT_TIMEOUT_MS = 3 * SECOND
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
  private readonly origins: Origins

  constructor(protected readonly target: Target) {
    const connectTimeoutMs = splitUrls(target.url).length > 1 ? REPLICA_CONNECT_TIMEOUT_MS : undefined
    const connect = target.plain ? undefined : connector({ connectTimeoutMs, ...target })
    this.origins = new Origins(target, { connect, maxResponseSize: MAX_REPLY_BYTES })
  }

  call(method: Dispatcher.HttpMethod, path: string, call: Call = {}): Promise<Reply> {
    const { json, timeoutMs = DEFAULT_TIMEOUT_MS, signal } = call
    const request = {
      method,
      path,
      signal,
      headers: { ...(json !== undefined && { 'content-type': 'application/json' }), ...call.headers },
      body: json === undefined ? call.body : JSON.stringify(json),
      headersTimeout: timeoutMs,
      bodyTimeout: timeoutMs,
    }
    const isRepeatable = call.isRepeatable ?? ['GET', 'PUT'].includes(method)
    return this.origins.attempt({ isRepeatable, signal }, async ({ pool }) => {
      const { statusCode, headers, body } = await pool.request(request)
      const reply = { text: await body.text(), headers }
      if (statusCode >= 300) throw refusal(statusCode, reply)
      return reply
    })
  }

  async json<T>(method: Dispatcher.HttpMethod, path: string, call?: Call): Promise<T> {
    return JSON.parse((await this.call(method, path, call)).text)
  }

  /** For a reply of any size. It has a connection of its own, which outlives `close`. */
  download(path: string, timeoutMs: number): Promise<Readable> {
    return this.origins.attempt({ isRepeatable: true }, async ({ origin }) => {
      const client = new Client(origin, { connect: connector(this.target) })
      const response = client.request({ method: 'GET', path, headersTimeout: timeoutMs, bodyTimeout: timeoutMs })
      // This waits for the reply's end.
      client.close().catch(() => undefined)
      const { statusCode, headers, body } = await response
      if (statusCode < 300) return body
      const [start = ''] = await body.take(1).toArray()
      throw refusal(statusCode, { text: String(start), headers })
    })
  }

  /** Opens a byte stream through an HTTP Upgrade. */
  openStream(path: string, protocol: string, signal: AbortSignal): Promise<Duplex> {
    return this.origins.attempt(
      { isRepeatable: true, signal },
      async ({ pool }) => (await pool.upgrade({ path, protocol, signal })).socket,
    )
  }

  close(): Promise<void> {
    return this.origins.close()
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
