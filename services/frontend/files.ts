import { join } from 'node:path'

export const CERTIFICATE_PORT = 7880

/** The files of a frontend node. Caddy runs in this folder, so the socket's path is short however deep it lies. */
export const ROUTER_SOCKET = 'router.sock'

export interface NodeFiles {
  database: string
  caddyConfig: string
  /** The password with which Caddy asks for certificates. */
  secret: string
  router: { keyFile: string; certFile: string }
  fallback: { keyFile: string; certFile: string }
  member: { keyFile: string; certFile: string; requestFile: string }
}

export function nodeFiles(directory: string): NodeFiles {
  const path = (name: string): string => join(directory, name)
  return {
    database: path('frontend.sqlite'),
    caddyConfig: path('caddy.json'),
    secret: path('router.secret'),
    router: { keyFile: path('router.key'), certFile: path('router.crt') },
    fallback: { keyFile: path('fallback.key'), certFile: path('fallback.crt') },
    member: { keyFile: path('member.key'), certFile: path('member.crt'), requestFile: path('member.csr') },
  }
}
