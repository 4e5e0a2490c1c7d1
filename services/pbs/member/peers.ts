import { MemberClient, parseMember } from '#client/apis/member'
import { withClient } from '#client/transport/connection'
import { isCredentialRefused } from '#client/transport/refusals'
import { UserError } from '#runtime/errors'
import type { TlsFiles } from '#runtime/http/tls'
import type { MemberSettings } from '#types/backup'

/** Splits a setting that lists peers, each as `https://GUID@ADDRESS:PORT`. */
export function peersIn(list = ''): string[] {
  return list.split(' ').filter(Boolean)
}

export function guidsIn(list?: string): string[] {
  return peersIn(list).map((peer) => parseMember(peer).guid)
}

/** Returns the URLs of the followers that are no PBS. */
export function standbysIn({ followers, pbs }: { followers?: string; pbs: string }): string[] {
  return peersIn(followers).filter((url) => !guidsIn(pbs).includes(parseMember(url).guid))
}

export function memberTlsFiles(settings: MemberSettings): TlsFiles {
  return { caFile: settings['ca-file'], certFile: settings['cert-file'], keyFile: settings['key-file'] }
}

/** Returns a client that calls another member with this member's own certificate. */
export function clientFor(settings: MemberSettings, peer: string): MemberClient {
  const tls = memberTlsFiles(settings)
  return new MemberClient(parseMember(peer), { ca: { file: tls.caFile }, credential: tls })
}

/** Calls another member, and closes the connection afterwards. */
export async function callPeer<T>(
  settings: MemberSettings,
  peer: string,
  work: (client: MemberClient) => Promise<T>,
): Promise<T> {
  try {
    return await withClient(clientFor(settings, peer), work)
  } catch (cause) {
    if (!isCredentialRefused(cause)) throw cause
    const message = `${parseMember(peer).guid} does not know this instance: not yet, or no longer.`
    throw new UserError({ code: 'NOT_A_PEER', status: 502, message, cause })
  }
}
