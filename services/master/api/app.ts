import { explainBadHttp } from '#runtime/http/bad-http'
import { createServer, type Server, type ServerOptions } from '#runtime/http/server'
import type { TlsFiles } from '#runtime/http/tls'
import type { Logger } from '#runtime/log'
import { measuresOf } from '../health/metrics.ts'
import { authenticate } from './authentication.ts'
import { addConsoleDoor, type ConsoleFiles } from './console-files.ts'
import type { Core } from './context.ts'
import { addHateoasDoor } from './hateoas/api.ts'
import { addJsonRpcDoor } from './jsonrpc/api.ts'
import { BODY_LIMITS, shareMemory } from './memory-limits.ts'
import { addRestDoor } from './rest/api.ts'
import { admins } from './roles.ts'
import { addSlapToolDoor } from './slaptool/api.ts'

type Door = (app: Server, core: Core) => Promise<void> | void

function createApp(core: Core, options: Pick<ServerOptions, 'log' | 'tls' | 'measures'>, doors: Door[]): Server {
  const app = createServer({
    ...options,
    bodyLimit: BODY_LIMITS.usual,
    challenge: 'Bearer',
    roleOf: (request) => authenticate(core.store, request),
    monitors: admins.access,
  })
  explainBadHttp(app.server)
  app.decorateRequest('caller')
  shareMemory(app)
  for (const addDoor of doors) app.register(async (scope) => addDoor(scope as Server, core))
  return app
}

export function createMasterApp(core: Core, tls: TlsFiles, files: ConsoleFiles, log: Logger): Server {
  const doors = [addRestDoor, addSlapToolDoor, addJsonRpcDoor, addHateoasDoor]
  const app = createApp(core, { log, tls, measures: measuresOf(core.store) }, doors)
  addConsoleDoor(app, files)
  return app
}

/** Plain HTTP, for a browser on the same machine, which does not know the cluster's CA. */
export function createLocalConsole(core: Core, files: ConsoleFiles, log: Logger): Server {
  const app = createApp(core, { log, tls: undefined }, [addRestDoor])
  addConsoleDoor(app, files)
  return app
}
