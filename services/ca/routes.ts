import * as Type from 'typebox'
import { bodyBytes } from '#runtime/bodies'
import { UserError } from '#runtime/errors'
import type { Server } from '#runtime/server'
import type { Authority } from './authority.ts'
import type { Requests } from './requests.ts'

const anyone = { access: 'public' } as const
const users = { access: ['user'] }
const byId = { params: Type.Object({ id: Type.String() }) }

/** The caucase routes of one realm. */
export function addRealmRoutes(app: Server, requests: Requests, userAuthority: Authority): void {
  const { authority } = requests
  const base = `/${authority.realm}`

  app.get(`${base}/crt/ca.crt.pem`, { config: anyone }, async (_request, reply) =>
    reply.type('application/x-x509-ca-cert').send(authority.certificate),
  )

  // The chain of successors. A realm has one CA certificate, so it is empty.
  app.get(`${base}/crt/ca.crt.json`, { config: anyone }, async () => [])

  app.get(`${base}/crl`, { config: anyone }, async (_request, reply) =>
    reply.type('application/pkix-crl').send(await authority.crl(Date.now())),
  )

  app.get(`${base}/crl/:id`, { config: anyone, schema: byId }, async ({ params }, reply) => {
    if (params.id !== authority.keyId) {
      throw new UserError({ code: 'NO_CRL', status: 404, message: 'No CA here has that key identifier.' })
    }
    return reply.type('application/pkix-crl').send(await authority.crl(Date.now()))
  })

  app.put(`${base}/csr`, { config: anyone }, async (request, reply) => {
    const from = userAuthority.certified(request.socket) ? 'user' : 'anyone'
    const id = await requests.submit(bodyBytes(request).toString(), from, Date.now())
    return reply.status(201).header('location', id).send()
  })

  app.get(`${base}/csr/:id`, { config: anyone, schema: byId }, async ({ params }, reply) =>
    reply.type('application/pkcs10').send((await requests.find(params.id)).csr),
  )

  app.put(`${base}/crt/:id`, { config: users, schema: byId }, async (request, reply) => {
    await requests.sign(request.params.id, bodyBytes(request).toString() || undefined, Date.now())
    return reply.status(204).send()
  })

  app.get(`${base}/crt/:id`, { config: anyone, schema: byId }, async ({ params }, reply) =>
    reply.type('application/pkix-cert').send(await requests.certificate(params.id)),
  )
}
