import type { IncomingMessage, RequestListener, ServerResponse } from 'node:http'
import type { Logger } from '#runtime/log'

export interface PlainResponse {
  status: number
  headers?: Record<string, string>
  text?: string | Buffer
}

export type Responder = (request: IncomingMessage) => Promise<PlainResponse>

export function sendPlainResponse(response: ServerResponse, { status, headers, text }: PlainResponse): void {
  const plainText = { 'content-type': 'text/plain; charset=utf-8', 'x-content-type-options': 'nosniff' }
  response.writeHead(status, { ...plainText, ...headers }).end(text)
}

export function sendLookupFailure(response: ServerResponse, error: unknown, log: Logger): void {
  log.error({ err: error }, 'A look-up failed')
  sendPlainResponse(response, { status: 500, text: 'The frontend failed to answer this request.\n' })
}

export function toRequestListener(respond: Responder, log: Logger): RequestListener {
  return (request, response) => {
    respond(request).then(
      (answer) => sendPlainResponse(response, answer),
      (error) => sendLookupFailure(response, error, log),
    )
  }
}
