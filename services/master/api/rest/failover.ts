import * as Type from 'typebox'
import type { Server } from '#runtime/http/server'
import { Title } from '#types/common'
import { GroupView, LeaseAnswer, LeaseRequest, PauseOrder, SwitchoverOrder, TakeoverOrder } from '#types/failover'
import { OwnerQuery } from '#types/service'
import { answerLease } from '../../failover/leases.ts'
import type { ApiContext } from '../context.ts'
import { allow, operators, people } from '../roles.ts'
import { serviceNameIn } from './backups.ts'

const ofService = { params: Type.Object({ title: Title }), querystring: OwnerQuery }
const ofInstance = { params: Type.Object({ guid: Type.String() }) }
const response = { 200: GroupView }

export function addFailoverRoutes(app: Server, { store, failover }: ApiContext): void {
  app.post(
    '/v1/services/:title/takeover',
    {
      config: people,
      schema: { summary: 'Promote a standby from its last backup', ...ofService, body: TakeoverOrder, response },
    },
    (request) => failover.takeOver(serviceNameIn(request), request.body),
  )

  app.post(
    '/v1/services/:title/switchover',
    {
      config: people,
      schema: { summary: 'Move a healthy service with no loss', ...ofService, body: SwitchoverOrder, response },
    },
    (request) => failover.switchOver(serviceNameIn(request), request.body),
  )

  app.patch(
    '/v1/services/:title/failover',
    {
      config: people,
      schema: {
        summary: 'Pause or resume automatic failover',
        ...ofService,
        body: PauseOrder,
        response: { 200: Type.Array(GroupView) },
      },
    },
    (request) => failover.setPaused(serviceNameIn(request), request.body.isPaused),
  )

  app.post(
    '/v1/services/:title/failover/confirm',
    {
      config: people,
      schema: {
        summary: 'Tell a restored master that nothing was promoted after its backup',
        ...ofService,
        response: { 200: Type.Array(GroupView) },
      },
    },
    (request) => failover.confirm(serviceNameIn(request)),
  )

  app.post(
    '/v1/instances/:guid/takeover',
    {
      config: allow('admin', 'user', 'instance'),
      schema: { summary: 'Promote this standby', ...ofInstance, body: TakeoverOrder, response },
    },
    ({ caller, params, body }) => failover.promote(caller, params.guid, body),
  )

  app.post(
    '/v1/instances/:guid/leases',
    {
      config: operators,
      schema: {
        summary: "Ask for an active instance's lease",
        ...ofInstance,
        body: LeaseRequest,
        response: { 200: LeaseAnswer },
      },
    },
    ({ caller, params, body }) => store.write(caller, (change) => answerLease(change, params.guid, body)),
  )
}
