import type { Member } from '../store/tables.ts'
import { type Group, membersOf } from './group.ts'
import { replacementAdvice } from './protection.ts'

/** A sentence for a standby or PBS that would be lost together with its active instance. */
export function sharedComputerNote(
  member: Member,
  tree: readonly Member[],
  groups: readonly Group[],
): string | undefined {
  const group = groups.find((one) => membersOf(one).includes(member.guid))
  const active = tree.find(({ guid }) => guid === group?.active)
  if (!active?.computer || active.guid === member.guid || active.computer !== member.computer) return undefined
  const remedy = replacementAdvice(member.guid)
  return `It shares ${active.computer} with ${active.title}, so one failure can take both. ${remedy}`
}
