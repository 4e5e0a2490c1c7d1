import { formatViolations } from '#profile/schemas/format-checks'
import { UserError } from '#runtime/errors'
import { storedSchemas } from '../releases/releases.ts'
import type { InstanceRow, MasterDatabase } from '../store/tables.ts'
import { decodeMap } from '../store/text-maps.ts'

type Request = Pick<InstanceRow, 'release' | 'type' | 'shared' | 'parameters'>

/** Refuses new values that the release's schema shows to be unusable. They would otherwise fail later, on a node. */
export async function refuseUnusableParameters(
  db: MasterDatabase,
  wanted: Request,
  present: Request | undefined,
): Promise<void> {
  if (wanted.parameters === (present?.parameters ?? '{}')) return
  const kind = { type: wanted.type, shared: Boolean(wanted.shared) }
  const stored = present && decodeMap(present.parameters)
  const violations = formatViolations(
    await storedSchemas(db, wanted.release),
    kind,
    decodeMap(wanted.parameters),
    stored,
  )
  if (violations.length === 0) return
  throw new UserError({
    code: 'BAD_PARAMETER',
    message: violations.map(({ text }) => text).join('\n'),
    remedy: 'Nothing was changed.',
  })
}
