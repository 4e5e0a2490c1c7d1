import { describeError, UserError } from '#runtime/errors'
import { plain } from './escaping/taint.ts'

export interface Origin {
  location: string
  line: number
}

/** An error that already says where in a profile it lies. */
export class ProfileError extends UserError {
  constructor({ location, line }: Origin, message: string, cause?: unknown) {
    super({ code: 'PROFILE', message: plain(`${location}, line ${line}: ${message}`), cause })
  }
}

/** The profile needs a parameter for which it has no default. */
export class MissingParameter extends ProfileError {}

/** A part that must wait for another instance. The parts that do not depend on it still run. */
export class NotReady extends Error {}

export function located(error: unknown, origin: Origin, prefix = ''): Error {
  if (error instanceof ProfileError || error instanceof NotReady) return error
  return new ProfileError(origin, prefix + describeError(error), error)
}
