import { describeError, UserError } from '#runtime/errors'
import { describeAbsence, markInstanceDown } from '../computers/availability.ts'
import { THE_MASTER } from '../store/callers.ts'
import type { Change } from '../store/change.ts'
import { requireComputerRow } from '../store/computers.ts'
import { findInstance, instancesOn } from '../store/instances.ts'
import type { Store } from '../store/store.ts'
import type { ComputerRow, Instance } from '../store/tables.ts'
import type { Cause } from './departure.ts'
import { planRelocation, type Relocation, relocate } from './relocation.ts'

function causeOf({ lost }: ComputerRow): Cause {
  return lost ? 'lost' : 'silent'
}

/** Runs a change, unless the computer has called since it was found down. */
function whileDown<T>(
  store: Store,
  id: string,
  work: (change: Change, computer: ComputerRow) => Promise<T>,
): Promise<T | undefined> {
  return store.write(THE_MASTER, async (change) => {
    const computer = await requireComputerRow(change.db, id)
    return computer.down_at === null ? undefined : work(change, computer)
  })
}

async function tryToRelocate(store: Store, instance: Instance, computer: ComputerRow): Promise<Relocation | undefined> {
  const plan = await store.read(THE_MASTER, (snapshot) =>
    planRelocation(snapshot, instance, computer, causeOf(computer)),
  )
  if (plan.action === 'stay') return plan
  try {
    return await whileDown(store, computer.id, (change, down) => relocate(change, instance.guid, down, causeOf(down)))
  } catch (error) {
    if (!(error instanceof UserError)) throw error
    return { action: 'stay', reason: `It cannot leave. ${describeError(error)}` }
  }
}

/** Moves or replaces an instance whose computer is down. If it stays, its message says why. */
export async function rescue(store: Store, instance: Instance, computer: ComputerRow): Promise<Relocation | undefined> {
  const outcome = await tryToRelocate(store, instance, computer)
  if (outcome?.action !== 'stay') return outcome
  const message = `${describeAbsence(computer)} ${outcome.reason}`
  if (instance.status === 'down' && instance.message === message) return outcome
  await whileDown(store, computer.id, async (change) => {
    const current = await findInstance(change.db, instance.guid)
    if (current?.computer === computer.id) await markInstanceDown(change, current, message)
  })
  return outcome
}

/** Does that for all the computers that are down. Roots come first, since the others may need them. */
export async function rescueStranded(store: Store): Promise<void> {
  const down = await store.read(THE_MASTER, ({ db }) =>
    db.selectFrom('computers').selectAll().where('down_at', '>=', 0).execute(),
  )
  for (const computer of down) {
    const instances = await store.read(THE_MASTER, ({ db }) => instancesOn(db, computer.id))
    for (const instance of instances.sort((a, b) => a.number - b.number)) await rescue(store, instance, computer)
  }
}
