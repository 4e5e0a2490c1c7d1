import { sha256 } from '#runtime/secrets'
import type { Executable } from '#types/profile-run'
import type { Deployment, PartitionRecord } from '../state/records.ts'

/** A partition reports this build if its record is from a release that noted none. */
const EARLIER_BUILD = 'earlier'

/** Returns the build that a partition runs once the services of its last deployment have started. */
export function deployedBuild({ deployment, build }: PartitionRecord): string {
  return (deployment ? deployment.programBuild : build) ?? EARLIER_BUILD
}

/**
 * Returns a deployment's executables. The digest of each service that runs slapstack's program covers the build too, so
 * a new build restarts these services and no others.
 */
export function executablesOf({ result, programBuild }: Deployment): Executable[] {
  return result.executables.map((executable) =>
    programBuild && executable.runsSlapstack
      ? { ...executable, digest: sha256(executable.digest + programBuild) }
      : executable,
  )
}
