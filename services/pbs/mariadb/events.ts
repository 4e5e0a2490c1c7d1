// A standby marks each scheduled event that it replays as SLAVESIDE_DISABLED, whether or not the owner has disabled it.
// So the active instance tells its standbys which are disabled, and a promotion enables the others.

import * as Type from 'typebox'
import { parseValidJson } from '#runtime/formats/schema'
import { writeAtomically } from '#runtime/system/atomic-write'
import { readIfExists } from '#runtime/system/files'
import type { MariadbServer } from './server.ts'

const FILE = 'disabled-events.json'
const EVENT_ID = "CONCAT(HEX(db), '.', HEX(name))"

export async function describeDisabledEvents(server: MariadbServer): Promise<string> {
  const rows = await server.query<{ id: string }>(`SELECT ${EVENT_ID} AS id FROM mysql.event WHERE status <> 'ENABLED'`)
  return JSON.stringify(rows.map(({ id }) => id).sort())
}

export function noteDisabledEvents(server: MariadbServer, description: string): Promise<void> {
  return writeAtomically(server.currentPath(FILE), description)
}

/** The server reads the events at its next start. */
export async function enableEvents(server: MariadbServer): Promise<void> {
  const path = server.currentPath(FILE)
  const disabled = parseValidJson(Type.Array(Type.String()), (await readIfExists(path)) ?? '[]', path)
  await server.query(
    `UPDATE mysql.event SET status = IF(${EVENT_ID} IN (?), 'DISABLED', 'ENABLED') WHERE status = 'SLAVESIDE_DISABLED'`,
    [['', ...disabled]],
  )
}
