import * as Type from 'typebox'
import type { Server } from '#runtime/server'
import { SECOND } from '#runtime/time'
import { ReleaseUrl, Title, WatchQuery } from '#types/common'
import { ComputerView, Registration, ReleaseStatus, Work } from '#types/computer'
import { admins, allow, people } from '../access.ts'
import { requireComputer } from '../core/callers.ts'
import {
  computerView,
  createComputer,
  registerPartitions,
  reportRelease,
  supply,
  watchWork,
} from '../core/computers.ts'
import type { Core } from '../core/core.ts'

const params = Type.Object({ id: Type.String() })
const response = { 200: ComputerView }
const computers = allow('computer')

export function addComputerRoutes(app: Server, { store }: Core): void {
  app.post('/v1/computers', { config: admins, schema: { body: Type.Object({ title: Title }), response } }, ({ body }) =>
    store.write(async (change) => computerView(change.db, await createComputer(change, body.title))),
  )

  app.get('/v1/computers/:id', { config: people, schema: { params, response } }, ({ params }) =>
    store.read((db) => computerView(db, params.id)),
  )

  app.post(
    '/v1/computers/:id/releases',
    { config: admins, schema: { params, body: Type.Object({ release: ReleaseUrl }), response } },
    ({ params, body }) =>
      store.write(async (change) => {
        await supply(change, params.id, body.release)
        return computerView(change.db, params.id)
      }),
  )

  app.put(
    '/v1/computers/:id/partitions',
    { config: computers, schema: { params, body: Registration } },
    async ({ caller, params, body }, reply) => {
      requireComputer(caller, params.id)
      await store.write((change) => registerPartitions(change, params.id, body.partitions))
      return reply.status(204).send()
    },
  )

  app.get(
    '/v1/computers/:id/work',
    { config: computers, schema: { params, querystring: WatchQuery, response: { 200: Work } } },
    async ({ caller, params, query }) => {
      requireComputer(caller, params.id)
      return watchWork(store, params.id, query.after ?? 0, (query.wait ?? 0) * SECOND)
    },
  )

  app.post(
    '/v1/computers/:id/release-reports',
    { config: computers, schema: { params, body: ReleaseStatus } },
    async ({ caller, params, body }, reply) => {
      requireComputer(caller, params.id)
      await store.write((change) => reportRelease(change, params.id, body))
      return reply.status(204).send()
    },
  )
}
