import * as Type from 'typebox'
import { disconnectSignal } from '#runtime/http/disconnect'
import type { Server } from '#runtime/http/server'
import {
  ComputerReport,
  HeldInstances,
  Registration,
  ReleaseReport,
  UnknownInstances,
  Work,
  WorkQuery,
} from '#types/computer'
import { CertificateRequest, IssuedCertificate } from '#types/identity'
import { InstanceReport, KeptFiles } from '#types/instance'
import { LogReply } from '#types/logs'
import { instanceFor } from '../../access/lookup.ts'
import { requireActsForComputer } from '../../access/rights.ts'
import { removeComputer, runsInstances } from '../../computers/edits.ts'
import { registerAgent } from '../../computers/partitions.ts'
import { storeReport } from '../../computers/reports.ts'
import { revokeComputerCertificate } from '../../credentials/credentials.ts'
import { keptFilesOf } from '../../instances/deployments.ts'
import { confirmWiped } from '../../instances/life-cycle.ts'
import { confirmDeparture } from '../../instances/moves.ts'
import { reportInstance } from '../../instances/reports.ts'
import { compareHeldInstances } from '../../recovery/unknown-instances.ts'
import { reportRelease } from '../../releases/supplies.ts'
import type { ApiContext } from '../context.ts'
import { BODY_LIMITS } from '../memory-limits.ts'
import { allow, operators as config } from '../roles.ts'

const computer = Type.Object({ id: Type.String() })
const instance = Type.Object({ guid: Type.String() })

/** Adds the routes that a computer's agent calls. */
export function addAgentRoutes(app: Server, { store, dispatch, logs, issuer }: ApiContext): void {
  app.put(
    '/v1/computers/:id/partitions',
    { config, schema: { summary: "Declare a computer's partitions", params: computer, body: Registration } },
    async ({ caller, params, body }) => {
      await store.write(caller, (change) => registerAgent(change, params.id, body))
      // This comes before the heartbeat, which lets waiting instances into the computer's partitions.
      if (body.holdings) await compareHeldInstances(store, caller, params.id, body.holdings)
      await dispatch.noteCall(caller)
    },
  )

  app.put(
    '/v1/computers/:id/holdings',
    {
      config,
      schema: {
        summary: "Say which instances a computer's partitions hold",
        params: computer,
        body: HeldInstances,
        response: { 200: UnknownInstances },
      },
    },
    ({ caller, params, body }) => compareHeldInstances(store, caller, params.id, body.holdings),
  )

  app.get(
    '/v1/computers/:id/work',
    {
      config,
      schema: { summary: 'Wait for work', params: computer, querystring: WorkQuery, response: { 200: Work } },
    },
    ({ caller, params, query }, reply) => dispatch.watch(caller, params.id, query, disconnectSignal(reply)),
  )

  app.put(
    '/v1/computers/:id/report',
    { config, schema: { summary: "Report what a computer's instances use", params: computer, body: ComputerReport } },
    ({ caller, params, body }) => store.write(caller, (change) => storeReport(change, params.id, body)),
  )

  app.post(
    '/v1/computers/:id/leave',
    {
      config: allow('computer'),
      schema: { summary: "End a computer's certificate, and remove the computer if it runs nothing", params: computer },
    },
    ({ caller, params: { id } }) =>
      store.write(caller, async (change) => {
        requireActsForComputer(caller, id)
        await revokeComputerCertificate(change, id)
        if (!(await runsInstances(change, id))) await removeComputer(change, id)
      }),
  )

  app.post(
    '/v1/computers/:id/release-reports',
    { config, schema: { summary: 'Report on a release', params: computer, body: ReleaseReport } },
    ({ caller, params, body }) => store.write(caller, (change) => reportRelease(change, params.id, body)),
  )

  app.post(
    '/v1/computers/:id/logs',
    {
      config,
      bodyLimit: BODY_LIMITS.large,
      schema: { summary: 'Answer a request for logs', params: computer, body: LogReply },
    },
    ({ caller, params, body }) => logs.answer(caller, params.id, body),
  )

  app.post(
    '/v1/instances/:guid/certificates',
    {
      config,
      schema: {
        summary: "Certify an instance's key",
        params: instance,
        body: CertificateRequest,
        response: { 200: IssuedCertificate },
      },
    },
    ({ caller, params, body }) => issuer.certifyInstance(caller, params.guid, body.csr),
  )

  app.post(
    '/v1/instances/:guid/reports',
    {
      config,
      bodyLimit: BODY_LIMITS.large,
      schema: { summary: 'Report on an instance', params: instance, body: InstanceReport },
    },
    ({ caller, params, body }) =>
      store.write(caller, async (change) => {
        const instance = await instanceFor(change, 'report on', params.guid)
        // A master that was paused may handle a report that the agent has since replaced through another master.
        const isOvertaken = instance.reported_revision === instance.revision && body.revision < instance.revision
        if (!isOvertaken) await reportInstance(change, instance, body)
      }),
  )

  app.post(
    '/v1/instances/:guid/destroyed',
    { config, schema: { summary: "Report that an instance's partition is wiped", params: instance } },
    ({ caller, params }) =>
      store.write(caller, async (change) => {
        if (await confirmDeparture(change, params.guid)) return
        await confirmWiped(change, await instanceFor(change, 'wipe', params.guid))
      }),
  )

  app.get(
    '/v1/instances/:guid/kept-files',
    {
      config: allow('computer'),
      schema: {
        summary: 'Fetch the files that a stateless instance needs',
        params: instance,
        response: { 200: KeptFiles },
      },
    },
    ({ caller, params }) =>
      store.read(caller, async (snapshot) => ({
        files: await keptFilesOf(snapshot, await instanceFor(snapshot, 'hold the key of', params.guid)),
      })),
  )
}
