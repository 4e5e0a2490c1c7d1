import { existsSync } from 'node:fs'
import { UserError } from '#runtime/errors'
import { builtinReleases } from '#runtime/installation'
import { didYouMean } from '../suggest.ts'
import { resolveLocation } from './locations.ts'

function refused(message: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_RELEASE', message, remedy })
}

/** FTP is accepted because a stock node can fetch by it. file://a/b is refused, because "a" would be a host. */
function isFetchable(release: string): boolean {
  const url = URL.parse(release)
  if (url?.protocol === 'file:') return url.host === ''
  return release.startsWith('/') || ['http:', 'https:', 'ftp:'].includes(url?.protocol ?? '')
}

/** Refuses a URL that no computer could fetch. Only the computer can tell whether the file exists. */
export function requireReleaseUrl(release: string): void {
  const name = JSON.stringify(release)
  if (release.startsWith('builtin:')) {
    if (existsSync(resolveLocation(release, '/'))) return
    const all = builtinReleases()
    throw refused(
      `There is no release ${name}.${didYouMean(release, all)}`,
      `The built-in ones are: ${all.join(', ')}.`,
    )
  }
  if (isFetchable(release)) return
  throw refused(
    `${name} is not a release's URL.`,
    'Give one such as builtin:hello, https://example.org/app/software.cfg or file:///srv/app/software.cfg.',
  )
}
