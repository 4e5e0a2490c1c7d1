export interface UserErrorFields {
  /** Programs match on this code, so it never changes. */
  code: string
  /** The message says what was found, and what state things are in. */
  message: string
  /** The remedy says what to do next. */
  remedy?: string
  /** This HTTP status is sent if the error answers a request. */
  status?: number
  cause?: unknown
}

/** An error whose text is meant for the caller. Any other error is a fault, and goes to the log. */
export class UserError extends Error {
  readonly code: string
  readonly remedy: string | undefined
  readonly status: number

  constructor({ code, message, remedy, status = 400, cause }: UserErrorFields) {
    super(message, { cause })
    this.code = code
    this.remedy = remedy
    this.status = status
  }
}

export function describeError(error: unknown): string {
  if (error instanceof UserError && error.remedy) return `${error.message} ${error.remedy}`
  return error instanceof Error ? error.message : String(error)
}

export function errorCode(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error ? String(error.code) : undefined
}

/** Recognises a full disk by the error's text, because the error may come from another program. */
export function isDiskFull(error: unknown): boolean {
  return /No space left|quota exceeded|disk is full/i.test(describeError(error))
}

/** Turns a stack overflow into a readable error, for a recursive parser that has no depth limit of its own. */
export function catchStackOverflow<T>(work: () => T): T {
  try {
    return work()
  } catch (error) {
    throw error instanceof RangeError && /call stack/.test(error.message)
      ? new Error('it is nested too deeply.')
      : error
  }
}
