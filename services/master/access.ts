import type { Caller, Role } from './core/callers.ts'

declare module 'fastify' {
  interface FastifyRequest {
    /** Set on every route that is not public. */
    caller: Caller
  }
}

export function allow(...access: Role[]): { access: Role[] } {
  return { access }
}

export const admins = allow('admin')
export const people = allow('admin', 'user')
export const everyCaller = allow('admin', 'user', 'computer', 'instance')
