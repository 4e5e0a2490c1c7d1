import * as Type from 'typebox'
import type { Server } from '#runtime/http/server'
import { ReleaseUrl } from '#types/common'
import { InstanceUsage, UsageQuery } from '#types/limits'
import { Overview } from '#types/overview'
import { ReleaseSummary, ReleaseView } from '#types/release'
import { OwnerQuery } from '#types/service'
import { ownerFor } from '../../access/users.ts'
import { listUsage } from '../../computers/reports.ts'
import { overviewOf } from '../../health/overview.ts'
import { listReleases, showRelease } from '../../releases/releases.ts'
import type { ApiContext } from '../context.ts'
import { people as config } from '../roles.ts'

/** Adds the routes that describe the cluster as a whole. */
export function addOverviewRoutes(app: Server, { store, build }: ApiContext): void {
  app.get(
    '/v1/overview',
    { config, schema: { summary: 'Say what needs attention', response: { 200: Overview } } },
    ({ caller }) => store.read(caller, (snapshot) => overviewOf(snapshot, build)),
  )

  app.get(
    '/v1/usage',
    {
      config,
      schema: {
        summary: 'Say what each instance uses',
        querystring: UsageQuery,
        response: { 200: Type.Array(InstanceUsage) },
      },
    },
    ({ caller, query }) => store.read(caller, (snapshot) => listUsage(snapshot, query)),
  )

  app.get(
    '/v1/releases',
    { config, schema: { summary: 'List the supplied releases', response: { 200: Type.Array(ReleaseSummary) } } },
    ({ caller }) => store.read(caller, listReleases),
  )

  app.get(
    '/v1/releases/:release',
    {
      config,
      schema: {
        summary: "Show a release's types, parameter schemas and hosts",
        params: Type.Object({ release: ReleaseUrl }),
        querystring: OwnerQuery,
        response: { 200: ReleaseView },
      },
    },
    ({ caller, params, query }) =>
      store.read(caller, async (snapshot) =>
        showRelease(snapshot, params.release, await ownerFor(snapshot, query.owner)),
      ),
  )
}
