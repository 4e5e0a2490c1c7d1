import { UserError } from '#runtime/errors'
import type { Database, InstanceRow } from './tables.ts'

export type Role = 'admin' | 'user' | 'computer' | 'instance'

export interface Caller {
  role: Role
  /** `USER-n`, `COMP-n` or `SOFTINST-n`. */
  id: string
}

export function forbidden(message: string): UserError {
  return new UserError({ code: 'FORBIDDEN', status: 403, message, remedy: 'Use other credentials.' })
}

export function requireComputer(caller: Caller, computer: string): void {
  if (caller.role !== 'admin' && caller.id !== computer) throw forbidden(`${caller.id} cannot act for ${computer}.`)
}

export async function mayRead(db: Database, caller: Caller, instance: InstanceRow): Promise<boolean> {
  if (caller.role === 'admin' || caller.id === instance.owner || caller.id === instance.computer) return true
  const own = await db.selectFrom('instances').select('root').where('guid', '=', caller.id).executeTakeFirst()
  return own?.root === instance.root
}

/** An instance speaks for itself, and its computer for it. */
export function maySpeakFor(caller: Caller, instance: InstanceRow): boolean {
  return !instance.shared && (caller.id === instance.guid || caller.id === instance.computer)
}
