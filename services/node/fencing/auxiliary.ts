import type { Executable } from '#types/profile-run'

/**
 * Earlier releases of slapstack had no declaration, and took a service for auxiliary if its name started with this.
 * Their partition records, the software that they built and the profiles that were written for them still rely on it.
 */
const LEGACY_AUXILIARY_PREFIX = 'resilient-'

/** Returns whether a service may keep failing without its instance counting as lost. */
export function isAuxiliaryService({ name, isAuxiliary }: Executable): boolean {
  return isAuxiliary ?? name.startsWith(LEGACY_AUXILIARY_PREFIX)
}
