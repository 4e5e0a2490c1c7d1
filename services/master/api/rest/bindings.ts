import * as Type from 'typebox'
import type { Server } from '#runtime/http/server'
import { line, Title } from '#types/common'
import { Dependants, PublishedEndpoint } from '#types/link'
import { NewSecret, SecretName, SecretView } from '#types/secret'
import { OwnerQuery } from '#types/service'
import { ownerFor } from '../../access/users.ts'
import { dependantsOf, setLinkUser } from '../../bindings/dependants.ts'
import { showEndpoint } from '../../bindings/endpoints.ts'
import { listSecrets, removeSecret, setSecret } from '../../bindings/secrets.ts'
import type { ApiContext } from '../context.ts'
import { people as config } from '../roles.ts'
import { rootOf } from './services.ts'

const SECRET = '/v1/secrets/:name'
const ofSecret = { params: Type.Object({ name: SecretName }), querystring: OwnerQuery }
const SERVICE = '/v1/services/:title'
const ofService = { params: Type.Object({ title: Title }), querystring: OwnerQuery }
const ofUser = {
  params: Type.Object({ title: Title, user: line(255) }),
  querystring: OwnerQuery,
  response: { 200: Dependants },
}

export function addSecretRoutes(app: Server, { store }: ApiContext): void {
  app.get(
    '/v1/secrets',
    {
      config,
      schema: {
        summary: 'List secrets, without their values',
        querystring: OwnerQuery,
        response: { 200: Type.Array(SecretView) },
      },
    },
    ({ caller, query }) =>
      store.read(caller, async (snapshot) => listSecrets(snapshot, await ownerFor(snapshot, query.owner))),
  )

  app.put(
    SECRET,
    {
      config,
      schema: {
        summary: 'Set a secret, and deploy its users again',
        ...ofSecret,
        body: NewSecret,
        response: { 200: SecretView },
      },
    },
    ({ caller, params, query, body }) =>
      store.write(caller, async (change) =>
        setSecret(change, await ownerFor(change, query.owner), params.name, body.value),
      ),
  )

  app.delete(
    SECRET,
    { config, schema: { summary: 'Remove a secret that nothing uses', ...ofSecret } },
    ({ caller, params, query }) =>
      store.write(caller, async (change) => removeSecret(change, await ownerFor(change, query.owner), params.name)),
  )
}

export function addLinkRoutes(app: Server, { store }: ApiContext): void {
  app.get(
    `${SERVICE}/dependants`,
    {
      config,
      schema: {
        summary: 'List what depends on a service, and who may link to it',
        ...ofService,
        response: { 200: Dependants },
      },
    },
    (request) =>
      store.read(request.caller, async (snapshot) => dependantsOf(snapshot, await rootOf(snapshot, request))),
  )

  app.get(
    `${SERVICE}/endpoint`,
    {
      config,
      schema: {
        summary: "Say where a service's URL leads, and where it may lead after a failover",
        ...ofService,
        querystring: Type.Object({ ...OwnerQuery.properties, key: Type.Optional(line(255)) }),
        response: { 200: PublishedEndpoint },
      },
    },
    (request) =>
      store.read(request.caller, async (snapshot) =>
        showEndpoint(snapshot.db, await rootOf(snapshot, request), request.query.key),
      ),
  )

  app.put(
    `${SERVICE}/link-users/:user`,
    { config, schema: { summary: 'Let a user link to a service', ...ofUser } },
    (request) =>
      store.write(request.caller, async (change) =>
        setLinkUser(change, await rootOf(change, request), request.params.user, true),
      ),
  )

  app.delete(
    `${SERVICE}/link-users/:user`,
    { config, schema: { summary: "Cut a user's links to a service", ...ofUser } },
    (request) =>
      store.write(request.caller, async (change) =>
        setLinkUser(change, await rootOf(change, request), request.params.user, false),
      ),
  )
}
