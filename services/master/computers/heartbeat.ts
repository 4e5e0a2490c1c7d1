import { MAX_SKEW_MS } from '#types/overview'
import { placeWaiting } from '../placement/allocation.ts'
import type { Change } from '../store/change.ts'
import { computerSubject, requireComputerRow } from '../store/computers.ts'
import { recordEvent } from '../store/events.ts'
import type { ComputerRow } from '../store/tables.ts'
import { markComputerUp } from './availability.ts'

export async function recordHeartbeat(change: Change, silenceMs: number, skew: number | null): Promise<void> {
  const { db, now, caller } = change
  const computer = await requireComputerRow(db, caller.id)
  await db
    .updateTable('computers')
    .set({ heard_at: now, silent_at: now + silenceMs, clock_skew: skew })
    .where('id', '=', caller.id)
    .execute()
  if (computer.down_at !== null) await markComputerUp(change, computer)
  else if (computer.silent_at > now) return
  await recordEvent(change, 'computer.heard', computerSubject(computer))
  await placeWaiting(change, caller.id)
}

/** Says whether a call must be recorded. Most need not be, since the last recorded one is still fresh. */
export function isHeartbeatDue(computer: ComputerRow, now: number, silenceMs: number, skew: number | null): boolean {
  const { heard_at: heardAt, silent_at: silentAt, clock_skew: notedSkew } = computer
  const hasJumped = skew !== null && Math.abs(skew - (notedSkew ?? 0)) > MAX_SKEW_MS
  const isBack = heardAt === null || silentAt <= now || computer.down_at !== null
  return hasJumped || isBack || Math.abs(now - heardAt) >= silenceMs / 4
}
