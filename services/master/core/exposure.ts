import { MEMBER_KEYS, PBS_TYPE } from '#types/backup'
import { isLive, wholeInstance } from './instances.ts'
import { decodeMap } from './maps.ts'
import type { Database, Member } from './tables.ts'

/** A sentence, by guid, for each standby and PBS of a resilient tree that would be lost together with its export. */
export async function sharedComputerNotes(db: Database, tree: readonly Member[]): Promise<Map<string, string>> {
  const notes = new Map<string, string>()
  if (!tree.some(({ type }) => type === PBS_TYPE)) return notes
  const members = tree.filter((member) => member.requested && member.computer && isLive(member))
  const published = new Map<Member, Record<string, string>>()
  for (const member of members) published.set(member, decodeMap((await wholeInstance(db, member)).connection))
  const publishes = (member: Member, key: string): boolean => Boolean(published.get(member)?.[key])

  for (const active of members.filter((member) => publishes(member, MEMBER_KEYS.export))) {
    const neighbours = members.filter(
      ({ parent, computer }) => parent === active.parent && computer === active.computer,
    )
    for (const { guid } of neighbours.filter(
      (one) => publishes(one, MEMBER_KEYS.import) || publishes(one, MEMBER_KEYS.pbs),
    )) {
      const remedy = `Once another computer has room, "slapstack instance replace ${guid}" makes a new one there.`
      notes.set(guid, `It shares ${active.computer} with ${active.title}, so one failure can take both. ${remedy}`)
    }
  }
  return notes
}
