import * as Type from 'typebox'
import { disconnectSignal } from '#runtime/http/disconnect'
import type { Server } from '#runtime/http/server'
import { NetworkConfig, NetworkPoll, NetworkView, NewNetwork, SubnetView } from '#types/network'
import { requireActsForComputer } from '../../access/rights.ts'
import { showNetwork } from '../../computers/reports.ts'
import { createNetwork } from '../../network/members.ts'
import { pollNetwork } from '../../network/polls.ts'
import { THE_MASTER } from '../../store/callers.ts'
import { findSubnet } from '../../store/network.ts'
import type { ApiContext } from '../context.ts'
import { admins, allow } from '../roles.ts'

const response = { 200: NetworkView }

export function addNetworkRoutes(app: Server, { store, url: masterUrl }: ApiContext): void {
  app.get('/v1/network', { config: admins, schema: { summary: 'Show the private network', response } }, ({ caller }) =>
    store.read(caller, showNetwork),
  )

  // A machine checks the subnet against its routes before it spends its token.
  app.get(
    '/v1/network/subnet',
    {
      config: { access: 'public' },
      schema: { summary: "Get the private network's subnet", response: { 200: SubnetView } },
    },
    () => store.read(THE_MASTER, async ({ db }) => ({ subnet: (await findSubnet(db)) ?? null })),
  )

  app.put(
    '/v1/network',
    { config: admins, schema: { summary: 'Give the cluster a private network', body: NewNetwork, response } },
    ({ caller, body }) =>
      store.write(caller, async (change) => {
        await createNetwork(change, body.subnet)
        return showNetwork(change)
      }),
  )

  app.put(
    '/v1/computers/:id/network',
    {
      config: allow('computer'),
      schema: {
        summary: 'Join the private network, and wait for its configuration',
        params: Type.Object({ id: Type.String() }),
        body: NetworkPoll,
        response: { 200: NetworkConfig },
      },
    },
    ({ caller, params, body, ip: address }, reply) => {
      requireActsForComputer(caller, params.id)
      return pollNetwork(store, { caller, address, masterUrl, disconnected: disconnectSignal(reply) }, body)
    },
  )
}
