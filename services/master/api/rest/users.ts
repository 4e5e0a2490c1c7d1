import * as Type from 'typebox'
import type { Server } from '#runtime/http/server'
import { PageQuery, page } from '#types/common'
import { Me, NewUser, UserChange, UserView } from '#types/identity'
import { changeUser, createUser, listUsers, removeUser, userFor, userView } from '../../access/users.ts'
import type { ApiContext } from '../context.ts'
import { admins, everyCaller, people } from '../roles.ts'

const USER = '/v1/users/:name'
const params = Type.Object({ name: Type.String() })
const response = { 200: UserView }

export function addUserRoutes(app: Server, { store }: ApiContext): void {
  app.get(
    '/v1/me',
    { config: everyCaller, schema: { summary: 'Show who is calling', response: { 200: Me } } },
    async ({ caller: { id, name, role } }) => ({ id, name, role }),
  )

  app.get(
    '/v1/users',
    { config: admins, schema: { summary: 'List users', querystring: PageQuery, response: { 200: page(UserView) } } },
    ({ caller, query }) => store.read(caller, (snapshot) => listUsers(snapshot, query)),
  )

  app.post('/v1/users', { config: admins, schema: { summary: 'Create a user', body: NewUser, response } }, (request) =>
    store.write(request.caller, async (change) => userView(await createUser(change, request.body))),
  )

  app.get(USER, { config: people, schema: { summary: "Show a user's quota and usage", params, response } }, (request) =>
    store.read(request.caller, async (snapshot) => userView(await userFor(snapshot, request.params.name))),
  )

  app.patch(
    USER,
    { config: admins, schema: { summary: "Change a user's role or quota", params, body: UserChange, response } },
    ({ caller, params, body }) =>
      store.write(caller, async (change) => userView(await changeUser(change, params.name, body))),
  )

  app.delete(
    USER,
    { config: admins, schema: { summary: 'Remove a user who owns nothing', params } },
    ({ caller, params }) => store.write(caller, (change) => removeUser(change, params.name)),
  )
}
