import { DAY, HOUR } from '#runtime/time'

export const PBS_TYPE = 'pull-backup'

/** While this parameter of a root is `true`, the first member of each of its groups is an import that waits for a seed. */
export const CLONING_KEY = 'resilient-cloning'

/** While a root is cloning, this parameter lists the groups that have their seed already, one a line. */
export const SEEDED_KEY = 'resilient-seeded'

/** The title of a group's active instance, or of the import that becomes it in a clone. */
export function firstMemberTitle(group: string): string {
  return `${group}0`
}

/** How long the PBSes of a destroyed service keep their archives. */
export const ARCHIVES_KEPT_MS = 7 * DAY

/** The longest that one export, one transfer or one import may take. */
export const STEP_LIMIT_MS = 6 * HOUR
