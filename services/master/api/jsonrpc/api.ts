import * as Type from 'typebox'
import { describeError } from '#runtime/errors'
import type { ErrorSender } from '#runtime/http/problems'
import type { Server } from '#runtime/http/server'
import type { ApiContext } from '../context.ts'
import { everyCaller } from '../roles.ts'
import { hateoasUrl, sendErrorsWith } from '../stock/replies.ts'
import { addJsonRpcComputerRoutes } from './computers.ts'
import { addJsonRpcInstanceRoutes } from './instances.ts'

/** In this protocol, an unknown object is 403. */
const sendError: ErrorSender = (reply, error) => {
  const status = error.status === 404 ? 403 : error.status
  reply.status(status).send({ status, type: error.code, title: describeError(error) })
}

export function addJsonRpcApi(app: Server, context: ApiContext): void {
  sendErrorsWith(app, sendError)
  addJsonRpcInstanceRoutes(app, context)
  addJsonRpcComputerRoutes(app, context)
  app.post(
    '/slapos.get.v0.hateoas_url',
    { config: everyCaller, schema: { body: Type.Object({}) } },
    async (request) => ({
      hateoas_url: hateoasUrl(request),
    }),
  )
}
