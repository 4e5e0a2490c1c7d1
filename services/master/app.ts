import type { Logger } from '#runtime/log'
import { createServer, type Server } from '#runtime/server'
import type { TlsFiles } from '#runtime/tls'
import { admins, authenticate, BODY_LIMITS } from './access.ts'
import type { Core } from './core/core.ts'
import { measuresOf } from './core/measures.ts'
import { addHateoasDoor } from './hateoas/routes.ts'
import { addJsonRpcDoor } from './jsonrpc/door.ts'
import { addRestDoor } from './rest/door.ts'
import { addSlapToolDoor } from './slaptool/door.ts'

export function createMasterApp(core: Core, tls: TlsFiles, log: Logger): Server {
  const app = createServer({
    log,
    tls,
    bodyLimit: BODY_LIMITS.usual,
    challenge: 'Bearer',
    roleOf: (request) => authenticate(core.store, request),
    monitors: admins.access,
    measures: measuresOf(core.store),
  })
  app.decorateRequest('caller')
  for (const addDoor of [addRestDoor, addSlapToolDoor, addJsonRpcDoor, addHateoasDoor]) {
    app.register(async (scope) => addDoor(scope as Server, core))
  }
  return app
}
