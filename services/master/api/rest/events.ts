import { disconnectSignal } from '#runtime/http/disconnect'
import type { Server } from '#runtime/http/server'
import { page, WatchQuery } from '#types/common'
import { AuditQuery, Changes, EventView } from '#types/event'
import { auditTrail, watchChanges } from '../../health/change-feed.ts'
import type { ApiContext } from '../context.ts'
import { people as config } from '../roles.ts'

export function addEventRoutes(app: Server, { store }: ApiContext): void {
  app.get(
    '/v1/changes',
    { config, schema: { summary: 'Wait for changes', querystring: WatchQuery, response: { 200: Changes } } },
    ({ caller, query }, reply) => watchChanges(store, caller, query, disconnectSignal(reply)),
  )

  app.get(
    '/v1/audit',
    {
      config,
      schema: { summary: 'List who changed what', querystring: AuditQuery, response: { 200: page(EventView) } },
    },
    ({ caller, query }) => store.read(caller, (snapshot) => auditTrail(snapshot, query)),
  )
}
