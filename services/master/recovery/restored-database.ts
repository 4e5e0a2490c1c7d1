import { SECOND } from '#runtime/time'
import { SHORT_LIVED_KINDS, SLIDING_LIFETIME_MS } from '../credentials/credentials.ts'
import { asUnconfirmed } from '../failover/transitions.ts'
import { withDecision } from '../groups/decisions.ts'
import type { Group } from '../groups/group.ts'
import { saveGroup } from '../groups/storage.ts'
import { THE_MASTER } from '../store/callers.ts'
import { Change } from '../store/change.ts'
import { loadCounters, saveCounters } from '../store/counters.ts'
import { recordEvent } from '../store/events.ts'
import { ID_PREFIXES } from '../store/ids.ts'
import { SecretKey } from '../store/secret-key.ts'
import type { MasterDatabase } from '../store/tables.ts'

/** These rates exceed the number of instances that can have been made since the backup. */
const SKIPPED = { atOnce: 1_000_000, perSecond: 10 }

/** Certificates, backups and sites' keys go by a guid, so none may be given twice. */
function skipGuids({ counters, now }: Change, backupTime: number): void {
  const seconds = Math.max(0, Math.ceil((now - backupTime) / SECOND))
  counters.set('instance', (counters.get('instance') ?? 0) + SKIPPED.atOnce + seconds * SKIPPED.perSecond)
}

async function reviseCredentials({ db, now }: Change, backupTime: number): Promise<void> {
  // Single-use tokens and sessions may have been used or ended since the backup.
  await db.deleteFrom('credentials').where('kind', 'in', SHORT_LIVED_KINDS).execute()
  // Computers have renewed their certificates since, for the same keys.
  await db
    .updateTable('credentials')
    .set({ expires_at: now + SLIDING_LIFETIME_MS })
    .where('kind', '=', 'certificate')
    .where('holder', 'not like', `${ID_PREFIXES.user}%`)
    .where('expires_at', '>', backupTime)
    .execute()
}

async function discardStaleState(change: Change): Promise<void> {
  const { db, now, counters } = change
  // A revision is close to its time in microseconds.
  const backupTime = Math.floor((counters.get('revision') ?? now * 1000) / 1000)
  skipGuids(change, backupTime)
  await reviseCredentials(change, backupTime)
  // An agent says what it holds before it gets more instances. A stock node cannot, so its computer is closed.
  await db.updateTable('computers').set({ silent_at: 0 }).execute()
  await db.updateTable('computers').set({ open: 0 }).where('fetched_revision', 'is not', null).execute()

  for (const { state } of await db.selectFrom('groups').select('state').execute()) {
    const group: Group = JSON.parse(state)
    const text = 'The master was restored. It promotes nobody until all standbys have confirmed the active instance.'
    await saveGroup(change, group, await withDecision(change, asUnconfirmed(group, now), text))
  }
  // A job of that time has long ended, and must not run again.
  await db.deleteFrom('jobs').where('state', '=', 'running').execute()
  // Everything is deployed and reported again, which also brings the published values up to date.
  const revision = change.revision()
  await db.updateTable('instances').set({ revision, answer_tag: null }).execute()
  await db.updateTable('supplies').set({ revision }).execute()
  await db.updateTable('departures').set({ revision }).execute()
  await recordEvent(change, 'master.restored', { id: 'master', title: 'the master' })
}

/** Makes a database that has gone back in time safe to serve from. No master may be running on it. */
export async function prepareRestoredDatabase(transaction: MasterDatabase): Promise<void> {
  const stored = await loadCounters(transaction)
  // Nothing here reads a secret, so no key is named.
  const change = new Change(transaction, Date.now(), THE_MASTER, new Map(stored), new SecretKey(''))
  await discardStaleState(change)
  await saveCounters(transaction, stored, change.counters)
}
