import pg from 'pg'
import { describeError, UserError } from '../errors.ts'
import { SECOND } from '../time.ts'

const NUMBER_TYPES: number[] = [pg.types.builtins.INT8, pg.types.builtins.NUMERIC]
/**
 * These codes mean a lost connection, a transaction that timed out, a read-only server, exhausted resources or a
 * shutdown.
 */
const TRANSIENT_SQLSTATE = /^(08|25P03|25006|53|57)/
/** These codes mean a value that its column cannot hold, or an index entry that is too long. */
const INVALID_VALUE_SQLSTATE = /^(22|54)/

export function clientSettings(connectionString: string): pg.ClientConfig {
  return {
    connectionString,
    application_name: 'slapstack',
    connectionTimeoutMillis: 10 * SECOND,
    query_timeout: 30 * SECOND,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10 * SECOND,
    // Big integers are read as numbers, as SQLite returns them. No stored value exceeds 2^53.
    types: { getTypeParser: (type: number) => (NUMBER_TYPES.includes(type) ? Number : pg.types.getTypeParser(type)) },
  }
}

/** Returns whether the server refused one statement and left the connection usable. */
export function isStatementError(error: unknown): error is pg.DatabaseError {
  return error instanceof pg.DatabaseError && !TRANSIENT_SQLSTATE.test(error.code ?? '')
}

export function translatePostgresError(cause: unknown): Error {
  if (!isStatementError(cause)) {
    return new UserError({
      code: 'DATABASE_UNAVAILABLE',
      status: 503,
      message: `The database does not answer (${describeError(cause)}). A change may or may not have been stored.`,
      remedy: 'Try again. If it lasts, check that PostgreSQL runs and can be reached.',
      cause,
    })
  }
  // Only the message and the code are kept. The error's other fields can quote a row, which must not reach a log.
  if (!INVALID_VALUE_SQLSTATE.test(cause.code ?? '')) return new Error(`${cause.message}; SQLSTATE ${cause.code}`)
  return new UserError({
    code: 'INVALID_REQUEST',
    message: 'A value in this request is too large for the database, or holds a NUL. Nothing was changed.',
    remedy: 'Correct it and send it again.',
  })
}
