import { STATUS_CODES } from 'node:http'
import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify'
import type { Problem } from '#types/common'
import { describeError, UserError } from '../errors.ts'
import { describeViolations } from '../formats/schema.ts'

/** Each protocol has its own way to say that a call failed. */
export type ErrorSender = (reply: FastifyReply, error: UserError) => void

export function sendProblem(reply: FastifyReply, { status, code, message, remedy }: UserError): void {
  const title = STATUS_CODES[status] ?? 'Error'
  const problem: Problem = { type: 'about:blank', title, status, code, detail: message, remedy }
  reply.status(status).type('application/problem+json').send(problem)
}

/** Sends an error as plain text, for the protocols whose clients are people with curl. */
export function sendTextError(reply: FastifyReply, error: UserError): void {
  reply
    .status(error.status)
    .type('text/plain; charset=utf-8')
    .header('x-content-type-options', 'nosniff')
    .header('x-error-code', error.code)
    .send(`${describeError(error)}\n`)
}

/** Returns the error that the caller is told. An internal error is logged, and the caller gets only its request id. */
export function errorForCaller(error: FastifyError, request: FastifyRequest): UserError {
  if (error instanceof UserError) return error
  if (error.validation) {
    return new UserError({
      code: 'INVALID_REQUEST',
      message: `The request's ${error.validationContext} is invalid: ${describeViolations(error.validation)}.`,
      remedy: 'Correct it and send it again.',
    })
  }
  if (error.statusCode === 413) {
    return new UserError({
      code: 'BODY_TOO_LARGE',
      status: 413,
      message: `The body is larger than the limit of ${request.routeOptions.bodyLimit} bytes. Nothing was changed.`,
      remedy: 'Send less.',
    })
  }
  if (error.statusCode && error.statusCode < 500) {
    return new UserError({ code: 'INVALID_REQUEST', status: error.statusCode, message: `${error.message}.` })
  }
  // The log names the route's pattern and never the URL, because a URL can carry a token.
  request.log.error({ err: error, route: request.routeOptions.url }, 'A request failed')
  return new UserError({
    code: 'INTERNAL',
    status: 500,
    message: 'The server failed to handle this request.',
    remedy: `Try again. Its operator finds the cause in its log, under ${request.id}.`,
  })
}
