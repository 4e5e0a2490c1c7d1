import * as Type from 'typebox'
import { UserError } from '#runtime/errors'
import type { Server } from '#runtime/server'
import { Backups, Version } from '#types/backup'
import { PageQuery, page, Title } from '#types/common'
import { InstanceRequest, ServiceSummary, ServiceView, type State, StateChange } from '#types/service'
import { people as config } from '../access.ts'
import type { Caller } from '../core/callers.ts'
import type { Core } from '../core/core.ts'
import { ownService } from '../core/instances.ts'
import { setTreeState } from '../core/life-cycle.ts'
import { requestService } from '../core/requests.ts'
import { listServices, serviceView } from '../core/views.ts'

const params = Type.Object({ title: Title })
const response = { 200: ServiceView }

export function addServiceRoutes(app: Server, { store, backups }: Core): void {
  function changeState(caller: Caller, title: string, state: State): Promise<ServiceView> {
    return store.write(async (change) => {
      const root = await ownService(change.db, caller, title)
      return serviceView(change.db, await setTreeState(change, root, state))
    })
  }

  app.get(
    '/v1/services',
    { config, schema: { querystring: PageQuery, response: { 200: page(ServiceSummary) } } },
    ({ caller, query }) => store.read((db) => listServices(db, caller, query)),
  )

  app.put('/v1/services/:title', { config, schema: { params, body: InstanceRequest, response } }, (request) =>
    store.write(async (change) => {
      const root = await requestService(change, request.caller, request.params.title, request.body)
      if (root) return serviceView(change.db, root)
      throw new UserError({ code: 'NO_SERVICE', status: 404, message: 'You have no such service to destroy.' })
    }),
  )

  app.get('/v1/services/:title', { config, schema: { params, response } }, ({ caller, params }) =>
    store.read(async (db) => serviceView(db, await ownService(db, caller, params.title))),
  )

  app.patch('/v1/services/:title', { config, schema: { params, body: StateChange, response } }, (request) =>
    changeState(request.caller, request.params.title, request.body.state),
  )

  app.delete('/v1/services/:title', { config, schema: { params, response } }, ({ caller, params }) =>
    changeState(caller, params.title, 'destroyed'),
  )

  app.post('/v1/services/:title/backups', { config, schema: { params, response: { 200: Version } } }, (request) =>
    backups.run(request.caller, request.params.title),
  )

  app.get('/v1/services/:title/backups', { config, schema: { params, response: { 200: Backups } } }, (request) =>
    backups.list(request.caller, request.params.title),
  )
}
