import { DAY, HOUR } from '#runtime/time'
import { isLegacyPbsType, legacySeedTitle } from './legacy-spellings.ts'

// The keys below are parameters by which a root's profile, the master and the clients agree on replica groups.

/** While this parameter of a root is `true`, each of its groups has an import that waits for a backup: its seed. */
export const CLONING_KEY = 'resilient-cloning'

/** While a root is cloning, this parameter lists the groups that have their seed already, one a line. */
export const SEEDED_KEY = 'resilient-seeded'

/** A parent gives this parameter to the import that waits for a seed. Its value is the name of the group. */
export const SEED_GROUP_KEY = 'resilient-seed-group'

/** A parent gives this parameter to an active instance. It lists the published keys whose URLs lead clients there. */
export const ENDPOINTS_KEY = 'resilient-endpoints'

/** The master gives this parameter to the active instance and the standbys. It rises with each promotion. */
export const EPOCH_KEY = 'resilient-epoch'

/** The master gives this parameter to the standbys. It is the number of the last operation that was given up. */
export const ABORTED_KEY = 'resilient-aborted'

/** The master gives these parameters to the members of a group that streams. */
export const STREAM_KEYS = {
  /** This is `sync`, `strict` or `async`. */
  mode: 'resilient-replication',
  /** This lists the URLs of all standbys and PBSes. */
  followers: 'resilient-followers',
  /** The data of an earlier epoch than this one may hold acknowledged commits that the active instance lacks. */
  completeSince: 'resilient-complete-since',
} as const

/** The PBSes of a destroyed service keep their archives for this long. */
export const ARCHIVES_KEPT_MS = 7 * DAY

/** One export, one transfer or one import may take this long at most. */
export const STEP_LIMIT_MS = 6 * HOUR

/** Finds the instance of a clone that waits for a group's backup, and will be the group's active instance. */
export function findSeedTarget<Instance extends { title: string; seedGroup?: string }>(
  instances: readonly Instance[],
  group: string,
): Instance | undefined {
  const declared = instances.find(({ seedGroup }) => seedGroup === group)
  return declared ?? instances.find(({ title }) => title === legacySeedTitle(group))
}

/** `declared` has the guids that the tree's groups name as their PBSes. */
export function isPbs({ guid, type }: { guid: string; type: string }, declared: readonly (string | null)[]): boolean {
  return declared.includes(guid) || isLegacyPbsType(type)
}
