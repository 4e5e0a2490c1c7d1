import * as Type from 'typebox'
import type { Server } from '#runtime/http/server'
import {
  Backups,
  CloneOrder,
  GroupVersion,
  StandbyReport,
  Verification,
  VerificationOrder,
  VersionId,
} from '#types/backup'
import { Title } from '#types/common'
import { GroupQuery } from '#types/service'
import { QuorumRecord, QuorumReport } from '#types/streaming'
import { instanceFor } from '../../access/lookup.ts'
import type { ServiceName } from '../../backups/members.ts'
import { recordQuorumReport, recordStandbyReport } from '../../groups/member-reports.ts'
import type { ApiContext } from '../context.ts'
import { allow, people as config } from '../roles.ts'
import type { Named } from './services.ts'

const BACKUPS = '/v1/services/:title/backups'
const ofService = { params: Type.Object({ title: Title }), querystring: GroupQuery }
const ofVersion = { params: Type.Object({ title: Title, id: VersionId }), querystring: GroupQuery }

const TarFile = { description: 'A tar file.', content: { 'application/x-tar': { schema: Type.Unknown() } } }

export function serviceNameIn({ caller, params, query }: Named & { query: { group?: string } }): ServiceName {
  return { caller, title: params.title, owner: query.owner, group: query.group }
}

export function addBackupRoutes(app: Server, { store, backups }: ApiContext): void {
  app.post(
    BACKUPS,
    {
      config,
      schema: {
        summary: 'Export each group now, and show the backup of the first',
        ...ofService,
        response: { 200: GroupVersion },
      },
    },
    (request) => backups.run(serviceNameIn(request)),
  )

  app.get(
    BACKUPS,
    { config, schema: { summary: 'List the backups and standbys', ...ofService, response: { 200: Backups } } },
    (request) => backups.list(serviceNameIn(request)),
  )

  app.post(
    `${BACKUPS}/verify`,
    {
      config,
      schema: {
        summary: 'Have each PBS read all its backups',
        ...ofService,
        body: VerificationOrder,
        response: { 200: Type.Array(Verification) },
      },
    },
    (request) => backups.verify(serviceNameIn(request), request.body),
  )

  app.get(
    `${BACKUPS}/:id/files`,
    {
      config,
      schema: { summary: "Download a backup's files, as a tar file", ...ofVersion, response: { 200: TarFile } },
    },
    async (request, reply) => {
      const tar = await backups.files(serviceNameIn(request), request.params.id)
      return reply.type('application/x-tar').send(tar)
    },
  )

  app.post(
    `${BACKUPS}/:id/clone`,
    {
      config,
      schema: {
        summary: 'Apply a backup to a service that was requested with resilient-cloning',
        ...ofVersion,
        body: CloneOrder,
        response: { 200: GroupVersion },
      },
    },
    (request) => backups.clone(serviceNameIn(request), request.params.id, request.body.into),
  )

  app.put(
    '/v1/instances/:guid/standby',
    {
      config: allow('admin', 'instance'),
      schema: {
        summary: 'Report the backup that a standby holds',
        params: Type.Object({ guid: Type.String() }),
        body: StandbyReport,
      },
    },
    ({ caller, params, body }) =>
      store.write(caller, async (change) =>
        recordStandbyReport(change, await instanceFor(change, 'report on', params.guid), body),
      ),
  )

  app.post(
    '/v1/instances/:guid/quorum',
    {
      config: allow('admin', 'instance'),
      schema: {
        summary: "Report the followers of an active instance's log, and change its quorum",
        params: Type.Object({ guid: Type.String() }),
        body: QuorumReport,
        response: { 200: QuorumRecord },
      },
    },
    ({ caller, params, body }) =>
      store.write(caller, async (change) =>
        recordQuorumReport(change, await instanceFor(change, 'report on', params.guid), body),
      ),
  )
}
