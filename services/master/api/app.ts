import { explainBadHttp } from '#runtime/http/bad-http'
import { createServer, type Server, type ServerOptions } from '#runtime/http/server'
import type { TlsFiles } from '#runtime/http/tls'
import type { Logger } from '#runtime/log'
import { masterMetrics } from '../health/metrics.ts'
import { authenticate } from './authentication.ts'
import { addConsoleRoutes, type ConsoleFiles } from './console-files.ts'
import type { ApiContext } from './context.ts'
import { addHateoasApi } from './hateoas/api.ts'
import { addJsonRpcApi } from './jsonrpc/api.ts'
import { BODY_LIMITS, limitMemoryPerUser } from './memory-limits.ts'
import { addRestApi } from './rest/api.ts'
import { admins } from './roles.ts'
import { addSlapToolApi } from './slaptool/api.ts'

type AddApi = (app: Server, core: ApiContext) => Promise<void> | void

function createApp(
  core: ApiContext,
  options: Pick<ServerOptions, 'log' | 'tls' | 'measures'>,
  doors: AddApi[],
): Server {
  const app = createServer({
    ...options,
    bodyLimit: BODY_LIMITS.usual,
    challenge: 'Bearer',
    roleOf: (request) => authenticate(core.store, request),
    monitors: admins.access,
  })
  explainBadHttp(app.server)
  app.decorateRequest('caller')
  limitMemoryPerUser(app)
  for (const addDoor of doors) app.register(async (scope) => addDoor(scope as Server, core))
  return app
}

export function createMasterApp(core: ApiContext, tls: TlsFiles, files: ConsoleFiles, log: Logger): Server {
  const doors = [addRestApi, addSlapToolApi, addJsonRpcApi, addHateoasApi]
  const app = createApp(core, { log, tls, measures: masterMetrics(core.store) }, doors)
  addConsoleRoutes(app, files)
  return app
}

/** Plain HTTP, for a browser on the same machine, which does not know the cluster's CA. */
export function createLocalConsole(core: ApiContext, files: ConsoleFiles, log: Logger): Server {
  const app = createApp(core, { log, tls: undefined }, [addRestApi])
  addConsoleRoutes(app, files)
  return app
}
