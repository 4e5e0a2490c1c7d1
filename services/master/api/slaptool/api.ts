import { acceptForms } from '#runtime/http/bodies'
import type { Server } from '#runtime/http/server'
import type { ApiContext } from '../context.ts'
import { everyCaller } from '../roles.ts'
import { hateoasUrl, sendErrorsWith, sendStockError, withStatus } from '../stock/replies.ts'
import { addSlapToolComputerRoutes } from './computers.ts'
import { addPartitionRoutes } from './partitions.ts'
import { addReleaseRoutes } from './releases.ts'
import { addRequestRoute } from './request.ts'

/** SlapOS answers these with 404, and its programs rely on that. */
const AS_NOT_FOUND = ['TITLE_TAKEN', 'CERTIFICATE_ACTIVE']

export function addSlapToolApi(app: Server, context: ApiContext): void {
  acceptForms(app)
  sendErrorsWith(app, (reply, error) =>
    sendStockError(reply, AS_NOT_FOUND.includes(error.code) ? withStatus(error, 404) : error),
  )
  addRequestRoute(app, context)
  addPartitionRoutes(app, context)
  addSlapToolComputerRoutes(app, context)
  addReleaseRoutes(app, context)
  app.get('/getHateoasUrl', { config: everyCaller }, async (request) => hateoasUrl(request))
}
