import { UserError } from '../errors.ts'
import { withoutBrackets } from '../formats/hosts.ts'
import { isLoopback } from '../system/address.ts'

function badDatabaseUrl(message: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_DATABASE_URL', message, remedy })
}

/** Validates a PostgreSQL URL. No error quotes the text, which can hold a password. */
export function parseDatabaseUrl(text: string): string {
  const url = URL.parse(text.trim())
  if (!url || !['postgres:', 'postgresql:'].includes(url.protocol)) {
    const remedy = 'Write it like postgresql://USER:PASSWORD@HOST/DATABASE, with %XX for special characters.'
    throw badDatabaseUrl('The database URL is not one of PostgreSQL.', remedy)
  }
  const host = url.searchParams.get('host') ?? decodeURIComponent(withoutBrackets(url.hostname))
  const isLocal = host === '' || host === 'localhost' || host.startsWith('/') || isLoopback(host)
  if (!isLocal && !url.searchParams.has('sslmode')) {
    const remedy = 'Add ?sslmode=verify-full, with &sslrootcert=FILE for a CA of your own, or else ?sslmode=disable.'
    throw badDatabaseUrl(`Keys would travel to the database at ${host} in clear.`, remedy)
  }
  return url.href
}

/** Returns the URL without its credentials and its query, for messages and logs. */
export function withoutPassword(databaseUrl: string): string {
  const { protocol, host, pathname } = new URL(databaseUrl)
  return `${protocol}//${host}${pathname}`
}
