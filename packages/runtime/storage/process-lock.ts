import { errorCode, UserError } from '../errors.ts'
import { openSqliteFile } from './sqlite.ts'

/** Takes a lock that the kernel drops when this process ends, however it ends. Returns a function that releases it. */
export function takeProcessLock(path: string, holder: string): () => void {
  const lock = openSqliteFile(path, 0)
  try {
    lock.pragma('journal_mode = MEMORY')
    lock.exec('begin exclusive')
  } catch (cause) {
    lock.close()
    if (errorCode(cause) !== 'SQLITE_BUSY') throw cause
    throw new UserError({
      code: 'ALREADY_RUNNING',
      message: `${holder} is already running: it holds ${path}.`,
      remedy: 'Stop it first, or name another folder with --dir.',
    })
  }
  return () => lock.close()
}
