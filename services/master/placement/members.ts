import type { Group } from '../groups/group.ts'
import type { Snapshot } from '../store/change.ts'
import { findInstance } from '../store/instances.ts'
import type { Choice } from './choice.ts'
import type { CandidateComputer } from './computer-choice.ts'
import { findDestination } from './computer-search.ts'

interface NewMember {
  release: string
  sla: string
  /** The member whose place it takes. */
  guid?: string
  computer?: string | null
  /** By default it has the limits of the active instance. */
  limits?: string | null
}

/** Finds a computer for a new standby or PBS. One beside the active instance would be lost with it, so none goes there. */
export async function findComputerForMember(
  snapshot: Snapshot,
  group: Group,
  { release, sla, guid = '', computer, limits }: NewMember,
): Promise<Choice<CandidateComputer>> {
  const active = await findInstance(snapshot.db, group.active ?? '')
  if (!active?.computer) return { waiting: 'Its active instance has no place yet.' }
  function whyNot(id: string): string | undefined {
    if (id === active?.computer) return 'it runs the active instance'
    return id === computer ? 'it is there now' : undefined
  }
  const member = { guid, root: group.root, parent: group.parent, release, sla, replica_group: group.id }
  return findDestination(snapshot, { ...member, limits: limits === undefined ? active.limits : limits }, { whyNot })
}
