import { UserError } from '#runtime/errors'
import type { Version } from '#types/backup'

/**
 * Says whether an offered version comes after the one that is held. Throws if the offered version is of another
 * history, since an export that was wiped would otherwise push out the last copies of the data.
 */
export function isSuccessor(offered: Version, held: Version | undefined): boolean {
  if (!held) return true
  // A standby that was just promoted can offer an older version.
  if (offered.history === held.history && (offered.id !== held.id || offered.digest === held.digest))
    return offered.id > held.id
  throw new UserError({
    code: 'HISTORY_DIVERGED',
    status: 409,
    message: `The offered backup ${offered.id} does not follow backup ${held.id}, which is kept. The export has lost its state.`,
    remedy:
      'Get the old data back with "slapstack backup clone", or start afresh with "slapstack instance replace" on each PBS and import.',
  })
}
