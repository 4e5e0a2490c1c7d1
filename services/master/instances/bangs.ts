import { isPerson, requireComputer } from '../access/rights.ts'
import type { Change } from '../store/change.ts'
import { aboutComputer, findComputer } from '../store/computers.ts'
import { record } from '../store/events.ts'
import { about, instancesOn, isLive, lineOf, revise, treeOf, updateInstance } from '../store/instances.ts'
import { reportText } from '../store/report-text.ts'
import type { Member } from '../store/tables.ts'

async function reviseLine(change: Change, instance: Member): Promise<void> {
  for (const member of lineOf(instance.guid, await treeOf(change.db, instance.root))) await revise(change, member)
}

/** Has an instance and its ancestors deployed again. A bang by software reports a fault; one by a person does not. */
export async function bang(change: Change, instance: Member, message = ''): Promise<void> {
  await reviseLine(change, instance)
  await record(change, 'instance.banged', about(instance))
  if (isPerson(change.caller) || instance.shared) return
  await updateInstance(change, instance, {
    status: 'error',
    message: reportText(`Banged: ${message}`),
    reported_revision: change.revision(),
    reported_at: change.now,
  })
}

/** Bangs the oldest instance that the computer runs of each tree. */
export async function bangComputer(change: Change, id: string): Promise<void> {
  requireComputer(change.caller, id)
  await record(change, 'computer.banged', aboutComputer(await findComputer(change.db, id)))
  const instances = (await instancesOn(change.db, id)).filter(isLive)
  const youngestFirst = instances.sort((a, b) => b.number - a.number)
  const oldest = new Map(youngestFirst.map((instance) => [instance.root, instance]))
  for (const instance of oldest.values()) await reviseLine(change, instance)
}
