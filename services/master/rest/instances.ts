import * as Type from 'typebox'
import type { Server } from '#runtime/server'
import { nullable, Title } from '#types/common'
import { CertificateRequest, IssuedCertificate } from '#types/computer'
import { ChildView, InstanceDetail, InstanceReport } from '#types/instance'
import { InstanceRequest } from '#types/service'
import { allow, everyCaller } from '../access.ts'
import type { Core } from '../core/core.ts'
import { readableInstance } from '../core/instances.ts'
import { confirmDestroyed } from '../core/life-cycle.ts'
import { reportInstance } from '../core/reports.ts'
import { requestChild } from '../core/requests.ts'
import { childView, instanceDetail } from '../core/views.ts'

const params = Type.Object({ guid: Type.String() })
const computers = allow('computer')

export function addInstanceRoutes(app: Server, { store, credentials }: Core): void {
  app.get(
    '/v1/instances/:guid',
    { config: everyCaller, schema: { params, response: { 200: InstanceDetail } } },
    ({ caller, params }) =>
      store.read(async (db) => instanceDetail(db, await readableInstance(db, caller, params.guid))),
  )

  app.put(
    '/v1/instances/:guid/children/:title',
    {
      config: allow('instance'),
      schema: {
        params: Type.Object({ guid: Type.String(), title: Title }),
        body: InstanceRequest,
        response: { 200: nullable(ChildView) },
      },
    },
    async ({ caller, params, body }) => {
      const child = await store.write((change) => requestChild(change, caller, params.guid, params.title, body))
      return child ? childView(child) : null
    },
  )

  app.post(
    '/v1/instances/:guid/certificates',
    { config: computers, schema: { params, body: CertificateRequest, response: { 200: IssuedCertificate } } },
    async ({ caller, params, body }) => ({
      certificate: await credentials.certifyInstance(caller, params.guid, body.csr),
    }),
  )

  app.post(
    '/v1/instances/:guid/reports',
    { config: computers, schema: { params, body: InstanceReport } },
    async ({ caller, params, body }, reply) => {
      await store.write((change) => reportInstance(change, caller, params.guid, body))
      return reply.status(204).send()
    },
  )

  app.post('/v1/instances/:guid/destroyed', { config: computers, schema: { params } }, async (request, reply) => {
    await store.write((change) => confirmDestroyed(change, request.caller, request.params.guid))
    return reply.status(204).send()
  })
}
