import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http'
import type { Logger } from '#runtime/log'

export interface Answer {
  status: number
  headers?: Record<string, string>
  text?: string | Buffer
}

export type Responder = (request: IncomingMessage) => Promise<Answer>

export function send(response: ServerResponse, { status, headers, text }: Answer): void {
  const plainText = { 'content-type': 'text/plain; charset=utf-8', 'x-content-type-options': 'nosniff' }
  response.writeHead(status, { ...plainText, ...headers }).end(text)
}

export function fail(response: ServerResponse, error: unknown, log: Logger): void {
  log.error({ err: error }, 'A look-up failed')
  send(response, { status: 500, text: 'The frontend failed to answer this request.\n' })
}

export function listener(respond: Responder, log: Logger): RequestListener {
  return (request, response) => {
    respond(request).then(
      (answer) => send(response, answer),
      (error) => fail(response, error, log),
    )
  }
}
