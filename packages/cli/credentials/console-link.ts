import type { UserApi } from '#client/apis/user-api'
import { withoutBrackets } from '#runtime/formats/hosts'
import { isLoopback, splitUrls } from '#runtime/system/address'

export interface ConsoleLink {
  url: string
  expiresAt: string
}

/** Creates a sign-in link. Its token stands after the "#", so a browser sends the token to no server with the URL. */
export async function createConsoleLink(master: UserApi, masterUrl: string): Promise<ConsoleLink> {
  const { token, expiresAt, localUrl } = await master.createLoginLink()
  const { hostname, origin } = new URL(splitUrls(masterUrl)[0])
  const base = (isLoopback(withoutBrackets(hostname)) && localUrl) || origin
  return { url: `${base}/#/login/${token}`, expiresAt }
}
