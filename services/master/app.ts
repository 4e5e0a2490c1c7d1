import type { Logger } from '#runtime/log'
import { createServer, type Server } from '#runtime/server'
import { type TlsFiles, verifiedPeer } from '#runtime/tls'
import type { Core } from './core/core.ts'
import { addComputerRoutes } from './rest/computers.ts'
import { addCredentialRoutes } from './rest/credentials.ts'
import { addInstanceRoutes } from './rest/instances.ts'
import { addServiceRoutes } from './rest/services.ts'
import { addSlapToolRoutes } from './slaptool/routes.ts'

const BODY_LIMIT = 16 * 1024 * 1024

export function createMasterApp(core: Core, tls: TlsFiles, log: Logger): Server {
  const app = createServer({
    log,
    tls,
    bodyLimit: BODY_LIMIT,
    async roleOf(request) {
      const peer = verifiedPeer(request.socket)
      const caller = peer && (await core.credentials.identify(peer.fingerprint))
      if (caller) request.caller = caller
      return caller?.role
    },
  })
  app.decorateRequest('caller')
  addServiceRoutes(app, core)
  addInstanceRoutes(app, core)
  addComputerRoutes(app, core)
  addCredentialRoutes(app, core)
  app.register((scope) => addSlapToolRoutes(scope as Server, core))
  return app
}
