import type { FastifyReply, FastifyRequest } from 'fastify'
import { describeError, UserError } from '#runtime/errors'
import { type ErrorSender, sendTextError } from '#runtime/http/problems'
import type { Server } from '#runtime/http/server'

/** The stock client drops the body of an error and shows its reason phrase, so the cause goes there too. */
export function sendStockError(reply: FastifyReply, error: UserError): void {
  reply.raw.statusMessage = describeError(error)
    .replace(/[^ -~]/g, '?')
    .slice(0, 500)
  sendTextError(reply, error)
}

export function withStatus(error: UserError, status: number): UserError {
  return new UserError({ code: error.code, message: error.message, remedy: error.remedy, status })
}

/** Has all the routes of one API send their errors in that protocol's form. */
export function sendErrorsWith(api: Server, sendError: ErrorSender): void {
  api.addHook('onRoute', (route) => {
    route.config = { ...route.config, sendError }
  })
}

/** Returns the URL under the host name by which the caller reached the master. */
export function hateoasUrl({ host }: FastifyRequest): string {
  return `https://${host}/hateoas`
}
