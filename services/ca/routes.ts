import * as Type from 'typebox'
import { unwrap } from '#pki/envelope'
import { readRequest } from '#pki/requests'
import { identityOfSubject } from '#pki/x509/identity'
import { UserError } from '#runtime/errors'
import { compileValidator } from '#runtime/formats/schema'
import { unauthenticated } from '#runtime/http/access'
import { bodyBytes, parseJsonBody } from '#runtime/http/bodies'
import { disconnectSignal } from '#runtime/http/disconnect'
import type { Server } from '#runtime/http/server'
import { parseHost } from '#runtime/system/address'
import { SECOND } from '#runtime/time'
import { CertificateOrder } from '#types/ca'
import { WatchQuery } from '#types/common'
import type { IssuedCertificate } from '#types/identity'
import { describeRealm, HOME } from './hal.ts'
import type { CaRealm } from './realm.ts'
import { ENROL_AGAIN } from './refusals.ts'

const anyone = { config: { access: 'public' } } as const
const usersOnly = { config: { access: ['user'] } }
const byId = { schema: { params: Type.Object({ id: Type.String() }) } }
const checkOrder = compileValidator(CertificateOrder)

function addTrustRoutes(app: Server, { authority, revocations }: CaRealm): void {
  const base = `/${authority.realm}`

  app.get(`${base}/crt/ca.crt.pem`, anyone, async (_request, reply) => {
    const [oldest] = await authority.valid(Date.now())
    return reply.type('application/x-x509-ca-cert').send(oldest?.certificate.toString())
  })

  app.get(`${base}/crt/ca.crt.json`, anyone, () => authority.renewalChain(Date.now()))

  const params = Type.Object({ id: Type.Optional(Type.String()) })
  app.get(`${base}/crl/:id?`, { ...anyone, schema: { params } }, async ({ params }, reply) => {
    const now = Date.now()
    const chosen = (await authority.valid(now)).filter(({ id }) => !params.id || id === params.id)
    if (chosen.length === 0) {
      throw new UserError({ code: 'NO_CRL', status: 404, message: 'No valid CA here has that key identifier.' })
    }
    const crls = await Promise.all(chosen.map((generation) => revocations.crl(generation, now)))
    return reply.type('application/pkix-crl').send(crls.join(''))
  })
}

function addRequestRoutes(app: Server, { authority, requests }: CaRealm): void {
  const base = `/${authority.realm}`

  app.put(`${base}/csr`, anyone, async (request, reply) => {
    const id = await requests.submit(bodyBytes(request), Date.now())
    return reply.status(201).header('location', id).send()
  })

  app.get(`${base}/csr`, usersOnly, (_request, reply) => {
    reply.header('cache-control', 'private')
    return requests.pending()
  })

  app.get(`${base}/csr/:id`, { ...anyone, ...byId }, async ({ params }, reply) =>
    reply.type('application/pkcs10').send((await requests.find(params.id)).csr),
  )

  app.delete(`${base}/csr/:id`, { ...usersOnly, ...byId }, async ({ params }, reply) => {
    await requests.reject(params.id)
    return reply.status(204).send()
  })

  app.put(`${base}/crt/:id`, { ...usersOnly, ...byId }, async (request, reply) => {
    await requests.sign(request.params.id, bodyBytes(request), Date.now())
    return reply.status(204).send()
  })

  app.get(`${base}/crt/:id`, { ...anyone, ...byId }, async ({ params }, reply) =>
    reply.type('application/pkix-cert').send(await requests.certificate(params.id)),
  )
}

/** An envelope's signature stands in for a client certificate. */
function addEnvelopeRoutes(app: Server, { authority, certificates }: CaRealm, users: CaRealm): void {
  const base = `/${authority.realm}`

  app.put(`${base}/crt/renew`, anyone, async (request, reply) => {
    const certificate = await certificates.renew(unwrap(parseJsonBody(bodyBytes(request))), Date.now())
    return reply.type('application/pkix-cert').send(certificate)
  })

  app.put(`${base}/crt/revoke`, anyone, async (request, reply) => {
    const envelope = unwrap(parseJsonBody(bodyBytes(request)))
    if (!envelope.isSigned && !(await users.certified(request.socket))) throw unauthenticated(request, ENROL_AGAIN)
    await certificates.revoke(envelope, Date.now())
    return reply.status(204).send()
  })
}

/** Adds the routes that slapstack's own services use beyond caucase's protocol. */
function addOwnRoutes(app: Server, { authority, certificates, revocations }: CaRealm): void {
  app.post('/v1/certificates', usersOnly, async (request): Promise<IssuedCertificate> => {
    const { csr, name, hosts } = checkOrder(parseJsonBody(bodyBytes(request)), 'The order')
    const identity = identityOfSubject({ name, hosts: hosts.map(parseHost) })
    const now = Date.now()
    const certificate = await certificates.certify(await readRequest(csr), identity, now)
    return { certificate, authorities: await authority.trustBundle(now) }
  })

  // This route is public, because it tells no more than the CRL does.
  app.get('/v1/revocations', { ...anyone, schema: { querystring: WatchQuery } }, ({ query }, reply) =>
    revocations.watch(query.after, (query.wait ?? 0) * SECOND, disconnectSignal(reply)),
  )
}

export function addCaRoutes(app: Server, services: CaRealm, users: CaRealm, secureUrl: string): void {
  app.get('/', anyone, (_request, reply) => reply.type('application/hal+json').send(HOME))
  for (const realm of [services, users]) {
    const description = describeRealm(realm.authority.realm, secureUrl)
    app.get(`/${realm.authority.realm}`, anyone, (_request, reply) =>
      reply.type('application/hal+json').send(description),
    )
    addTrustRoutes(app, realm)
    addRequestRoutes(app, realm)
    addEnvelopeRoutes(app, realm, users)
  }
  addOwnRoutes(app, services)
}
