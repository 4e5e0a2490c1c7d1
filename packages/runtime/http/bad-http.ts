import { maxHeaderSize, type Server, STATUS_CODES } from 'node:http'
import type { Duplex } from 'node:stream'
import type { Problem } from '#types/common'
import { errorCode, UserError } from '../errors.ts'

function parseErrorToUserError(error: Error): UserError {
  if (errorCode(error) === 'HPE_HEADER_OVERFLOW') {
    const message = `The URL and the headers take more than the limit of ${maxHeaderSize} bytes. Nothing was changed.`
    return new UserError({ code: 'HEAD_TOO_LARGE', status: 431, message, remedy: 'Send less.' })
  }
  if (errorCode(error) === 'ERR_HTTP_REQUEST_TIMEOUT') {
    return new UserError({
      code: 'TOO_SLOW',
      status: 408,
      message: 'The request did not arrive in time.',
      remedy: 'Send it again.',
    })
  }
  const remedy = 'Percent-encode the URL, and keep control characters out of the headers.'
  return new UserError({ code: 'BAD_HTTP', message: 'The request is not valid HTTP.', remedy })
}

/** Answers a request that cannot be parsed, and so reaches no route, in the same format as any other error. */
export function explainBadHttp(server: Server): void {
  server.removeAllListeners('clientError').on('clientError', (error: Error, socket: Duplex) => {
    const { status, code, message: detail, remedy } = parseErrorToUserError(error)
    const problem: Problem = {
      type: 'about:blank',
      title: STATUS_CODES[status] ?? 'Error',
      status,
      code,
      detail,
      remedy,
    }
    const body = JSON.stringify(problem)
    const head = [
      `HTTP/1.1 ${problem.status} ${problem.title}`,
      'Content-Type: application/problem+json',
      `Content-Length: ${Buffer.byteLength(body)}`,
      'Connection: close',
    ]
    if (socket.writable) socket.write(`${head.join('\r\n')}\r\n\r\n${body}`)
    socket.destroy()
  })
}
