import { isoTime } from '#runtime/time'
import type { Change } from '../store/change.ts'
import { recordEvent } from '../store/events.ts'
import { findInstance, instanceSubject } from '../store/instances.ts'
import type { Group } from './group.ts'

const DECISIONS_KEPT = 20

/** Returns the group with the decision in it. One that only repeats the last, but for its figures, replaces that. */
export async function withDecision(change: Change, group: Group, text: string): Promise<Group> {
  const gist = (words = ''): string => words.replace(/\d[\d\w]*/g, '')
  const isRepeat = text.startsWith('Refused') && gist(group.decisions.at(-1)?.text) === gist(text)
  const root = await findInstance(change.db, group.root)
  if (root && !isRepeat) await recordEvent(change, 'group.decided', instanceSubject(root), text)
  const earlier = isRepeat ? group.decisions.slice(0, -1) : group.decisions
  return { ...group, decisions: [...earlier, { at: isoTime(change.now), text }].slice(-DECISIONS_KEPT) }
}
