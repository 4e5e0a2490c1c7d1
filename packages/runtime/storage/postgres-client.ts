import pg from 'pg'
import { describeError, UserError } from '../errors.ts'
import { SECOND } from '../time.ts'

const NUMBER_TYPES: number[] = [pg.types.builtins.INT8, pg.types.builtins.NUMERIC]
/** Classes of SQLSTATE: a lost connection, a writer that was ended, exhausted resources, and a shutdown. */
const PASSING_TROUBLE = /^(08|25P03|25006|53|57)/
/** A value that no column can hold, and an index entry that is too long. */
const UNFIT_VALUE = /^(22|54)/

export function clientSettings(connectionString: string): pg.ClientConfig {
  return {
    connectionString,
    application_name: 'slapstack',
    connectionTimeoutMillis: 10 * SECOND,
    query_timeout: 30 * SECOND,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10 * SECOND,
    // As SQLite gives them. None of ours passes 2^53.
    types: { getTypeParser: (type: number) => (NUMBER_TYPES.includes(type) ? Number : pg.types.getTypeParser(type)) },
  }
}

/** Whether the server refused one statement, and the connection is still good. */
export function isRefusal(error: unknown): error is pg.DatabaseError {
  return error instanceof pg.DatabaseError && !PASSING_TROUBLE.test(error.code ?? '')
}

export function explainFailure(cause: unknown): Error {
  if (!isRefusal(cause)) {
    return new UserError({
      code: 'DATABASE_UNAVAILABLE',
      status: 503,
      message: `The database does not answer (${describeError(cause)}). A change may or may not have been stored.`,
      remedy: 'Try again. If it lasts, check that PostgreSQL runs and can be reached.',
      cause,
    })
  }
  // Its other fields can quote a row, which must not reach a log.
  if (!UNFIT_VALUE.test(cause.code ?? '')) return new Error(`${cause.message}; SQLSTATE ${cause.code}`)
  return new UserError({
    code: 'INVALID_REQUEST',
    message: 'A value in this request is too large for the database, or holds a NUL. Nothing was changed.',
    remedy: 'Correct it and send it again.',
  })
}
