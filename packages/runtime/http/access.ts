import type { FastifyInstance, FastifyRequest } from 'fastify'
import { UserError } from '../errors.ts'
import { expiryNotice } from './tls.ts'

/** Who may call a route: anyone, or these roles. */
export type Access = 'public' | readonly string[]

/** Returns the caller's role, or undefined if the caller is unknown. */
export type RoleOf = (request: FastifyRequest) => Promise<string | undefined> | string | undefined

/** `enrolment` is what a client whose certificate has expired must do. */
export function unauthenticated({ socket }: FastifyRequest, enrolment?: string): UserError {
  const expiry = expiryNotice(socket)
  return new UserError({
    code: 'UNAUTHENTICATED',
    status: 401,
    message: expiry ?? 'This call needs credentials that the server knows.',
    remedy: (expiry && enrolment) ?? 'Present a current, unrevoked client certificate from its CA.',
  })
}

/** Closes every route to all but the roles that it names. A route that names none stops the server's start. */
export function enforceAccess(app: FastifyInstance, roleOf: RoleOf, enrolment?: string): void {
  app.addHook('onRoute', ({ method, url, config }) => {
    if (!config?.access) throw new Error(`${method} ${url} does not say who may call it`)
  })
  app.addHook('onRequest', async (request) => {
    const { access = [] } = request.routeOptions.config
    if (request.is404 || access === 'public') return
    const role = await roleOf(request)
    if (role === undefined) throw unauthenticated(request, enrolment)
    if (!access.includes(role)) {
      throw new UserError({
        code: 'FORBIDDEN',
        status: 403,
        message: `This call is for: ${access.join(', ')}. You are: ${role}.`,
        remedy: 'Use other credentials.',
      })
    }
  })
}
