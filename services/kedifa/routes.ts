import * as Type from 'typebox'
import { bodyBytes } from '#runtime/bodies'
import { UserError } from '#runtime/errors'
import type { Server } from '#runtime/server'
import { SECOND } from '#runtime/time'
import { WatchQuery } from '#types/common'
import type { KeyStore } from './key-store.ts'

const anyone = { access: 'public' } as const
const members = { access: ['member'] }
const params = Type.Object({ id: Type.String() })

export function addKedifaRoutes(app: Server, keys: KeyStore): void {
  app.post('/reserve-id', { config: members }, async (_request, reply) => {
    const id = await keys.reserve()
    return reply.status(201).header('location', `/${id}`).send(id)
  })

  // No HEAD twin: it would use up the token and show it to nobody.
  app.get('/:id/generateauth', { config: anyone, exposeHeadRoute: false, schema: { params } }, async (request, reply) =>
    reply
      .status(201)
      .header('cache-control', 'no-store')
      .send(await keys.generateToken(request.params.id)),
  )

  const querystring = Type.Object({ auth: Type.Optional(Type.String()) })
  app.put('/:id', { config: anyone, schema: { params, querystring } }, async (request, reply) => {
    const { id } = request.params
    if (!request.query.auth) {
      throw new UserError({ code: 'NO_TOKEN', message: 'Missing auth.', remedy: 'Append the token to the URL.' })
    }
    const number = await keys.upload(id, request.query.auth, bodyBytes(request), Date.now())
    return reply.status(201).header('location', `/${id}/${number}`).send()
  })

  app.get('/:id', { config: members, schema: { params } }, (request) => keys.download(request.params.id, Date.now()))

  app.get('/v1/changes', { config: members, schema: { querystring: WatchQuery } }, ({ query }) =>
    keys.changes(query.after ?? 0, (query.wait ?? 0) * SECOND),
  )
}
