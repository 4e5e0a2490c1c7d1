import type { Role } from '#types/identity'

export interface RouteAccess {
  access: Role[]
}

export function allow(...access: Role[]): RouteAccess {
  return { access }
}

export const admins = allow('admin')
export const people = allow('admin', 'user')
export const operators = allow('admin', 'computer')
export const peopleAndComputers = allow('admin', 'user', 'computer')
export const reporters = allow('admin', 'computer', 'instance')
export const everyCaller = allow('admin', 'user', 'computer', 'instance')
