import { describeError, UserError } from '#runtime/errors'
import { untaint } from './escaping/taint.ts'

/** A line of a profile or a template. `location` is the file's path or URL. */
export interface SourceLine {
  location: string
  line: number
}

/** An error whose message names the file and the line that caused it. */
export class ProfileError extends UserError {
  constructor({ location, line }: SourceLine, message: string, cause?: unknown) {
    super({ code: 'PROFILE', message: untaint(`${location}, line ${line}: ${message}`), cause })
  }
}

/** The profile needs a parameter for which it has no default. */
export class MissingParameter extends ProfileError {}

/** A release's build ended without having written an instance profile. */
export class MissingInstanceProfile extends Error {}

/** Thrown by a part that must wait, as for a child's values. The parts that do not depend on it still run. */
export class NotReady extends Error {}

/** Adds a file and a line to an error, unless the error has them already or only means that a part waits. */
export function withSourceLine(error: unknown, origin: SourceLine, prefix = ''): Error {
  if (error instanceof ProfileError || error instanceof NotReady) return error
  return new ProfileError(origin, prefix + describeError(error), error)
}
