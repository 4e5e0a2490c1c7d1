import * as Type from 'typebox'
import type { Server } from '#runtime/http/server'
import { Title } from '#types/common'
import { DestroyedService, DestroyedServiceView, OwnerQuery } from '#types/service'
import { ownerFor } from '../../access/users.ts'
import { destroyedView, listDestroyed, requireDestroyed } from '../../instances/destroyed-services.ts'
import { purgeTree } from '../../instances/life-cycle.ts'
import type { Snapshot } from '../../store/change.ts'
import type { ApiContext } from '../context.ts'
import { people as config } from '../roles.ts'
import type { Named } from './services.ts'

const ALL = '/v1/destroyed-services'
const one = { params: Type.Object({ title: Title }), querystring: OwnerQuery, response: { 200: DestroyedServiceView } }

async function viewOf(snapshot: Snapshot, { params, query }: Named): Promise<DestroyedServiceView> {
  const { db } = snapshot
  return destroyedView(db, await requireDestroyed(db, await ownerFor(snapshot, query.owner), params.title))
}

export function addDestroyedServiceRoutes(app: Server, { store }: ApiContext): void {
  app.get(
    ALL,
    {
      config,
      schema: {
        summary: 'List the destroyed services whose backups are still kept',
        querystring: OwnerQuery,
        response: { 200: Type.Array(DestroyedService) },
      },
    },
    ({ caller, query }) =>
      store.read(caller, async (snapshot) => listDestroyed(snapshot.db, await ownerFor(snapshot, query.owner))),
  )

  app.get(`${ALL}/:title`, { config, schema: { summary: 'Show a destroyed service', ...one } }, (request) =>
    store.read(request.caller, (snapshot) => viewOf(snapshot, request)),
  )

  app.delete(
    `${ALL}/:title`,
    { config, schema: { summary: "Delete a destroyed service's backups", ...one } },
    (request) =>
      store.write(request.caller, async (change) => {
        const view = await viewOf(change, request)
        await purgeTree(change, view.guid)
        return view
      }),
  )
}
