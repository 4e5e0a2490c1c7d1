import { HOUR } from '#runtime/time'

export const PBS_TYPE = 'pull-backup'

/** While this parameter of a root is `true`, its first member is an import that waits for a seed. */
export const CLONING_KEY = 'resilient-cloning'

/** The longest that one export, one transfer or one import may take. */
export const STEP_LIMIT_MS = 6 * HOUR
