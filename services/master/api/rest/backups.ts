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
import { DumpImport, DumpImportOrder, DumpPart, PART_BODY_LIMIT } from '#types/dump-import'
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

function addDumpImportRoutes(app: Server, { backups }: ApiContext): void {
  const path = '/v1/services/:title/import'
  const common = { ...ofService, response: { 200: DumpImport } }
  app.post(
    `${path}/parts`,
    { config, bodyLimit: PART_BODY_LIMIT, schema: { summary: 'Upload a part of a dump', ...common, body: DumpPart } },
    (request) => backups.dumpImport(serviceNameIn(request), (client) => client.uploadDumpPart(request.body)),
  )
  app.post(
    path,
    { config, schema: { summary: 'Begin to load the uploaded dump', ...common, body: DumpImportOrder } },
    (request) => backups.dumpImport(serviceNameIn(request), (client) => client.startDumpImport(request.body)),
  )
  app.get(path, { config, schema: { summary: 'Show how far the import of a dump has come', ...common } }, (request) =>
    backups.dumpImport(serviceNameIn(request), (client) => client.dumpImport()),
  )
}

export function addBackupRoutes(app: Server, context: ApiContext): void {
  const { store, backups } = context
  addDumpImportRoutes(app, context)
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
