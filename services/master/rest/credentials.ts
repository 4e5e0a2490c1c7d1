import * as Type from 'typebox'
import type { Server } from '#runtime/server'
import { CertificateRequest, Enrolment, IssuedCertificate, IssuedToken } from '#types/computer'
import { admins, allow } from '../access.ts'
import type { Core } from '../core/core.ts'

const response = { 200: IssuedCertificate }

export function addCredentialRoutes(app: Server, { credentials }: Core): void {
  app.post(
    '/v1/computers/:id/tokens',
    { config: admins, schema: { params: Type.Object({ id: Type.String() }), response: { 200: IssuedToken } } },
    ({ params }) => credentials.createToken(params.id),
  )

  app.post(
    '/v1/enrolments',
    { config: { access: 'public' }, bodyLimit: 32 * 1024, schema: { body: Enrolment, response } },
    async ({ body }) => ({ certificate: await credentials.enrol(body.token, body.csr) }),
  )

  app.post(
    '/v1/certificates',
    { config: allow('admin', 'user', 'computer'), schema: { body: CertificateRequest, response } },
    async ({ caller, body }) => ({ certificate: await credentials.renew(caller, body.csr) }),
  )
}
