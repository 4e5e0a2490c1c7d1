import { errorCode, UserError } from '#runtime/errors'
import type { Problem } from '#types/common'

/** Returns the error that a reply with a status of 300 or more stands for. */
export function errorOfReply(
  status: number,
  text: string,
  header: (name: string) => string | null | undefined,
): UserError {
  if (header('content-type')?.startsWith('application/problem+json')) {
    const { code, detail, remedy }: Problem = JSON.parse(text)
    return new UserError({ status, code, message: detail, remedy })
  }
  const code = header('x-error-code') ?? 'REFUSED'
  return new UserError({ status, code, message: text.trim().slice(0, 1000) || `HTTP status ${status}.` })
}

export function isUnreachable(error: unknown): boolean {
  return ['UNREACHABLE', 'DATABASE_UNAVAILABLE'].includes(errorCode(error) ?? '')
}

/** Returns whether the server has refused the client's credentials. */
export function isCredentialRefused(error: unknown): boolean {
  return error instanceof UserError && (error.status === 401 || error.status === 429)
}
