import * as Type from 'typebox'
import type { Server } from '#runtime/http/server'
import { line, ReleaseUrl, Title } from '#types/common'
import { State } from '#types/service'
import { instanceFor, instanceIn, serviceOf } from '../../access/lookup.ts'
import type { Right } from '../../access/rights.ts'
import { bangInstance } from '../../instances/bangs.ts'
import { renameInstance } from '../../instances/edits.ts'
import { confirmWiped } from '../../instances/life-cycle.ts'
import { publish } from '../../instances/published.ts'
import { reportAsStock } from '../../instances/reports.ts'
import type { Caller } from '../../store/callers.ts'
import type { Change } from '../../store/change.ts'
import { hostedBy, rootsOf } from '../../store/instances.ts'
import type { Instance } from '../../store/tables.ts'
import { decodeMap } from '../../store/text-maps.ts'
import type { ApiContext } from '../context.ts'
import { BODY_LIMITS } from '../memory-limits.ts'
import { allow, everyCaller, operators, people, reporters } from '../roles.ts'
import { answerFor, requestAsStock } from '../stock/requests.ts'
import { AnyObject, instanceDocument, methodOptions, success, textMapIn } from './documents.ts'

const named = { instance_guid: Type.String() }
const withMessage = { ...named, message: Type.String() }
const { large } = BODY_LIMITS

function addReadingRoutes(app: Server, { store, issuer }: ApiContext): void {
  app.post('/slapos.allDocs.v0.instance_tree_list', { config: people, schema: { body: AnyObject } }, ({ caller }) =>
    store.read(caller, async ({ db }) => ({
      result_list: (await rootsOf(db, caller.id)).map(({ title }) => ({ title })),
    })),
  )

  app.post('/slapos.get.v0.instance_tree', methodOptions(people, { title: Title }), ({ caller, body }) =>
    store.read(caller, async (snapshot) => {
      const root = await serviceOf(snapshot.db, caller.id, body.title)
      return instanceDocument(await answerFor(snapshot, root))
    }),
  )

  app.post('/slapos.get.v0.software_instance', methodOptions(everyCaller, named), ({ caller, body }) =>
    store.read(caller, async (snapshot) => {
      const instance = await instanceFor(snapshot, 'read', body.instance_guid)
      return instanceDocument(await answerFor(snapshot, instance))
    }),
  )

  const address = { computer_guid: Type.String(), compute_partition_id: Type.String() }
  app.post('/slapos.get.v0.compute_partition', methodOptions(everyCaller, address), ({ caller, body }) =>
    store.read(caller, async (snapshot) => {
      const instance = await instanceIn(snapshot, 'read', body.computer_guid, body.compute_partition_id)
      return instanceDocument(await answerFor(snapshot, instance))
    }),
  )

  app.post('/slapos.allDocs.v0.instance_node_instance_list', methodOptions(everyCaller, named), ({ caller, body }) =>
    store.read(caller, async (snapshot) => {
      const host = await instanceFor(snapshot, 'read', body.instance_guid)
      const entries = (await hostedBy(snapshot.db, host.guid)).map((shared) => ({
        instance_guid: shared.guid,
        title: shared.title,
        state: 'started',
        software_type: shared.type,
        software_release_uri: host.release,
        compute_partition_id: host.partition,
        parameters: decodeMap(shared.parameters),
      }))
      return { result_list: entries }
    }),
  )

  app.post('/slapos.get.v0.software_instance_certificate', methodOptions(operators, named), ({ caller, body }) =>
    issuer.instanceKeyPair(caller, body.instance_guid),
  )
}

function addWritingRoutes(app: Server, { store }: ApiContext): void {
  async function act(
    { caller, body }: { caller: Caller; body: { instance_guid: string } },
    right: Right,
    work: (change: Change, instance: Instance) => Promise<unknown>,
  ): Promise<object> {
    await store.write(caller, async (change) => work(change, await instanceFor(change, right, body.instance_guid)))
    return success('Done')
  }

  app.post(
    '/slapos.put.v0.software_instance_title',
    methodOptions(everyCaller, { ...named, title: Title }),
    (request) =>
      act(request, 'rename or bang', (change, instance) => renameInstance(change, instance, request.body.title)),
  )

  app.post('/slapos.put.v0.software_instance_bang', methodOptions(everyCaller, withMessage), (request) =>
    act(request, 'rename or bang', (change, instance) => bangInstance(change, instance, request.body.message)),
  )

  app.post('/slapos.put.v0.software_instance_error', methodOptions(reporters, withMessage, large), (request) =>
    act(request, 'report on', (change, instance) => reportAsStock(change, instance, { error: request.body.message })),
  )

  const withState = { ...named, reported_state: State }
  app.post('/slapos.put.v0.software_instance_reported_state', methodOptions(reporters, withState), (request) => {
    const state = request.body.reported_state
    if (state === 'destroyed') return act(request, 'wipe', confirmWiped)
    return act(request, 'report on', (change, instance) => reportAsStock(change, instance, { state }))
  })

  const withValues = { ...named, connection_parameter_dict: AnyObject }
  app.post(
    '/slapos.put.v0.software_instance_connection_parameter',
    methodOptions(reporters, withValues, large),
    (request) => {
      const values = textMapIn(request.body.connection_parameter_dict, 'The connection values')
      return act(request, 'report on', (change, instance) => publish(change, instance, values))
    },
  )
}

function addRequestRoute(app: Server, { store }: ApiContext): void {
  const fields = {
    title: Title,
    software_release_uri: ReleaseUrl,
    software_type: line(255),
    shared: Type.Optional(Type.Boolean()),
    state: Type.Optional(State),
    parameters: Type.Optional(AnyObject),
    sla_parameters: Type.Optional(AnyObject),
  }
  const options = methodOptions(allow('admin', 'user', 'instance'), fields, large)
  app.post('/slapos.post.v0.software_instance', options, async ({ caller, body }) => {
    const wanted = {
      release: body.software_release_uri,
      type: body.software_type,
      shared: body.shared,
      state: body.state,
      parameters: textMapIn(body.parameters, 'The parameters'),
      sla: textMapIn(body.sla_parameters, 'The SLA', ''),
    }
    return instanceDocument(await store.write(caller, (change) => requestAsStock(change, body.title, wanted)))
  })
}

export function addJsonRpcInstanceRoutes(app: Server, context: ApiContext): void {
  addReadingRoutes(app, context)
  addWritingRoutes(app, context)
  addRequestRoute(app, context)
}
