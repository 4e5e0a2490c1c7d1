import type { Socket } from 'node:net'
import type { FastifyRequest } from 'fastify'
import { certificateKey } from '#pki/keys'
import { UserError } from '#runtime/errors'
import { expiryNotice, unverifiedPeer } from '#runtime/http/tls'
import { sha256 } from '#runtime/secrets'
import type { Role } from '#types/identity'
import { extendSlidingExpiry } from '../credentials/credentials.ts'
import { sessionHash } from '../credentials/sessions.ts'
import type { Caller, CredentialPurpose } from '../store/callers.ts'
import type { Store } from '../store/store.ts'
import { refuseOtherSites, sessionSecretOf } from './browsers.ts'

declare module 'fastify' {
  interface FastifyRequest {
    /** The caller is set on every route that is not public. */
    caller: Caller
  }
  interface FastifyContextConfig {
    purpose?: CredentialPurpose
  }
}

const keyHashes = new WeakMap<Socket, string | undefined>()

/**
 * Returns the hash of the client's key. The master's own record decides whether that key counts, and not the
 * certificate's dates or issuer, because stock clients renew neither their certificate nor its CA.
 */
function clientKeyHash(socket: Socket): string | undefined {
  const peer = unverifiedPeer(socket)
  if (peer && !keyHashes.has(socket)) keyHashes.set(socket, certificateKey(peer.certificate))
  return keyHashes.get(socket)
}

const USE_CURRENT_CREDENTIALS =
  'Use a current client certificate or API token. An administrator can enrol you again, with "slapstack user token" or "slapstack computer token".'

function notAuthenticated(message: string, remedy = USE_CURRENT_CREDENTIALS): UserError {
  return new UserError({ code: 'UNAUTHENTICATED', status: 401, message, remedy })
}

async function sessionHolder(store: Store, request: FastifyRequest): Promise<Caller> {
  const secret = sessionSecretOf(request)
  if (!secret) {
    throw notAuthenticated("Without TLS, only the console's sessions are accepted.", "Call the master's https URL.")
  }
  const hash = sessionHash(secret)
  return request.server.failureLimit.check(request, hash, async () => {
    const holder = await store.identify(hash)
    if (!holder) throw notAuthenticated('Your session has ended.', 'Sign in again.')
    return holder
  })
}

function tokenHolder(store: Store, request: FastifyRequest, token: string): Promise<Caller> {
  return request.server.failureLimit.check(request, token, async () => {
    const holder = /^\w+$/.test(token) ? await store.identify(sha256(token)) : undefined
    if (!holder) throw notAuthenticated('This API token is unknown, revoked or expired.')
    return holder
  })
}

/** Stock clients send an Authorization header of their own, which proves nothing and is ignored. */
async function callerOf(store: Store, request: FastifyRequest): Promise<Caller> {
  const { headers, socket } = request
  refuseOtherSites(request)
  if (request.protocol === 'http' || sessionSecretOf(request)) return sessionHolder(store, request)
  const [, token] = /^bearer\b\s*(.*)$/i.exec(headers.authorization ?? '') ?? []
  if (token !== undefined) return tokenHolder(store, request, token)
  const key = clientKeyHash(socket)
  if (!key) throw notAuthenticated("This call needs an API token, or a client certificate from the cluster's CA.")
  const holder = await store.identify(key, request.routeOptions.config.purpose)
  if (!holder) throw notAuthenticated(expiryNotice(socket) ?? 'This client certificate is unknown, revoked or expired.')
  await extendSlidingExpiry(store, holder)
  return holder
}

export async function authenticate(store: Store, request: FastifyRequest): Promise<Role> {
  request.caller = await callerOf(store, request)
  return request.caller.role
}
