import { sha256 } from '#runtime/secrets'

/** Stands for the frontend itself, where a site's reference would. */
export const FRONTEND_REFERENCE = 'master'

// These secrets are derived from the seed where they are needed, since they would be half of what a node is sent.

/** Whoever knows an id can take its token first, so ids must not be guessable. */
export function keyIdOf(seed: string, reference: string): string {
  return sha256(`${seed} key ${reference}`).slice(0, 32)
}

export function logPasswordOf(seed: string, reference: string): string {
  return sha256(`${seed} log ${reference}`).slice(0, 24)
}
