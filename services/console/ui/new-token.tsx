import type { ReactNode } from 'react'
import type { IssuedToken } from '#types/identity'
import { RelativeTime } from './badges.tsx'
import { Snippet } from './values.tsx'

/**
 * Returns the master's URL for a command. The port without TLS serves only the console, so there it returns a
 * placeholder.
 */
export function reachableMasterUrl(): string {
  return location.protocol === 'https:' ? location.origin : 'MASTER_URL'
}

export function NewToken({
  issued,
  steps,
  command,
}: {
  issued: IssuedToken
  steps: string
  command: string
}): ReactNode {
  return (
    <>
      <p>
        This token is shown only now.{' '}
        {issued.expiresAt && (
          <>
            It expires <RelativeTime at={issued.expiresAt} />.
          </>
        )}
      </p>
      <Snippet name="the token" text={issued.token} />
      <p>{steps}</p>
      <Snippet name="the command" text={command} />
    </>
  )
}
