import { formatAmount } from '#types/limit-text'
import type { Capacity, Limits } from '#types/limits'
import { limitsOf } from '../store/limits.ts'
import type { Instance, MasterDatabase } from '../store/tables.ts'

/** Placement counts these limits against the size of a computer. */
export const RESERVED_LIMITS = ['memory', 'cpus', 'disk'] as const
/** Sums of fractions of a core are not exact. */
const ROUNDING = 1e-6

export type Reservation = Pick<Instance, 'guid' | 'root' | 'limits'> & { computer: string }

/** Returns the instances whose limits count. One that has children only requests them, and so needs no room. */
export function allReservations(db: MasterDatabase): Promise<Reservation[]> {
  return db
    .selectFrom('instances')
    .select(['guid', 'root', 'limits', 'computer'])
    .where('limits', 'is not', null)
    .where('computer', 'is not', null)
    .where(({ not, exists, selectFrom }) => {
      const tree = selectFrom('instances as child').select('child.guid').whereRef('child.root', '=', 'instances.root')
      return not(exists(tree.whereRef('child.parent', '=', 'instances.guid').where('child.shared', '=', 0)))
    })
    .$narrowType<{ computer: string }>()
    .execute()
}

export function reservedOn(computer: string, reservations: readonly Reservation[]): Limits[] {
  return reservations.flatMap((reservation) => (reservation.computer === computer && limitsOf(reservation)) || [])
}

/** Says why a computer has no room for these limits, beside those that it has promised already. */
export function whyNoRoom(wanted: Limits, capacity: Capacity, reserved: readonly Limits[]): string | undefined {
  for (const name of RESERVED_LIMITS) {
    const needed = wanted[name]
    const taken = reserved.reduce((sum, limits) => sum + (limits[name] ?? 0), 0)
    if (needed === undefined || taken + needed <= capacity[name] + ROUNDING) continue
    const [asked, size, others] = [needed, capacity[name], taken].map((amount) => formatAmount(name, amount))
    const rest = taken > 0 ? `, and the limits of other instances take ${others} of that` : ''
    return `no room for ${name} ${asked}, since it has ${size}${rest}`
  }
  return undefined
}
