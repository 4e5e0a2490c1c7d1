import type { FastifyRequest } from 'fastify'
import * as Type from 'typebox'
import { pinOf } from '#pki/trust'
import { acceptForms } from '#runtime/http/bodies'
import type { Server } from '#runtime/http/server'
import { Title } from '#types/common'
import { keyPairOf, type Signed } from '../../credentials/issuer.ts'
import { createEnrolmentToken, type EnrolmentRequest } from '../../credentials/tokens.ts'
import type { ApiContext } from '../context.ts'
import { BODY_LIMITS } from '../memory-limits.ts'
import { admins, people } from '../roles.ts'
import { hateoasUrl, sendErrorsWith, sendStockError } from '../stock/replies.ts'
import { search, traverse } from './documents.ts'

/**
 * Adds what `slapos node register` and `slapos configure client` call. They have no key yet, so the master makes one.
 */
function addEnrolmentRoutes(app: Server, { issuer }: ApiContext): void {
  const open = { config: { access: 'public' }, bodyLimit: BODY_LIMITS.public } as const
  function enrol(request: FastifyRequest, wanted: Omit<EnrolmentRequest, 'token'>): Promise<Signed> {
    const token = String(request.headers['x-access-token'] ?? '')
    return app.failureLimit.check(request, token, () => issuer.enrol({ ...wanted, token }))
  }

  app.post('/Person_requestComputer', { ...open, schema: { body: Type.Object({ title: Title }) } }, async (request) => {
    const signed = await enrol(request, { kind: 'computer', title: request.body.title })
    return {
      key: signed.key,
      // The client cuts the computer's id out of this text, between "COMP-" and "/email".
      certificate: `Subject: CN=${signed.holder}/emailAddress=\n${signed.certificate}`,
      reference: signed.holder,
      relative_url: `compute_node_module/${signed.holder}`,
    }
  })

  app.post('/Person_getCertificate', open, async (request) => keyPairOf(await enrol(request, { kind: 'user' })))
}

export function addHateoasApi(app: Server, context: ApiContext): void {
  const { store } = context
  acceptForms(app)
  sendErrorsWith(app, sendStockError)
  addEnrolmentRoutes(app, context)

  app.get('/hateoas', { config: people }, async (request) => {
    const base = hateoasUrl(request)
    return {
      _links: {
        self: { href: base },
        // With no limit in the template, the client's limit of 40 is never sent.
        raw_search: { href: `${base}/search{?query}`, templated: true },
        traverse: { href: `${base}/traverse{?relative_url,view}`, templated: true },
      },
    }
  })

  app.get(
    '/hateoas/search',
    { config: people, schema: { querystring: Type.Object({ query: Type.String() }) } },
    ({ caller, query }) =>
      store.read(caller, async (snapshot) => ({ _embedded: { contents: await search(snapshot, query.query) } })),
  )

  app.get(
    '/hateoas/traverse',
    { config: people, schema: { querystring: Type.Object({ relative_url: Type.String() }) } },
    ({ caller, query }) => store.read(caller, (snapshot) => traverse(snapshot, query.relative_url)),
  )

  app.get('/hateoas/computer_module/Base_getComputerToken', { config: admins }, async ({ caller }, reply) => {
    const { token } = await store.write(caller, (change) =>
      createEnrolmentToken(change, {}, pinOf(context.authorities())),
    )
    return reply.header('cache-control', 'no-store').send({ access_token: token })
  })
}
