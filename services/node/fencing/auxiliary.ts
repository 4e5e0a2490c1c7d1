import { isLegacyAuxiliaryName } from '#types/legacy-spellings'
import type { Executable } from '#types/profile-run'

/** Returns whether a service may keep failing without its instance counting as lost. */
export function isAuxiliaryService({ name, isAuxiliary }: Executable): boolean {
  return isAuxiliary ?? isLegacyAuxiliaryName(name)
}
