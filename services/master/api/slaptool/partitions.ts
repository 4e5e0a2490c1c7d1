import * as Type from 'typebox'
import { dictionary, pythonText } from '#runtime/formats/python'
import type { Server } from '#runtime/http/server'
import { Title } from '#types/common'
import { instanceFor, instanceIn, noInstance } from '../../access/lookup.ts'
import type { Right } from '../../access/rights.ts'
import { bangInstance } from '../../instances/bangs.ts'
import { renameInstance } from '../../instances/edits.ts'
import { confirmWiped } from '../../instances/life-cycle.ts'
import { publish } from '../../instances/published.ts'
import { markDroppedChildren, reportAsStock } from '../../instances/reports.ts'
import type { Caller } from '../../store/callers.ts'
import type { Change, Snapshot } from '../../store/change.ts'
import { isLive, treeOf } from '../../store/instances.ts'
import { addressesOf, partitionOf } from '../../store/partitions.ts'
import type { Instance } from '../../store/tables.ts'
import type { ApiContext } from '../context.ts'
import { BODY_LIMITS } from '../memory-limits.ts'
import { everyCaller, operators, reporters } from '../roles.ts'
import { ipList, stockInstanceOf } from '../stock/instances.ts'
import { instanceNews } from '../stock/news.ts'
import { textMapOf } from '../stock/text-maps.ts'
import { computerPartition, newsDictionary, tuples } from './documents.ts'
import { formValue, listIn, marshalled, marshalledMap, sendMarshalled } from './fields.ts'

const Address = Type.Object({
  computer_id: Type.String(),
  computer_partition_id: Type.String(),
  slave_reference: Type.Optional(Type.String()),
})
type Address = Type.Static<typeof Address>

function form<Fields extends Type.TProperties>(
  fields: Fields,
): { body: Type.TObject<typeof Address.properties & Fields> } {
  return { body: Type.Object({ ...Address.properties, ...fields }) }
}

/** Finds the instance in a partition, or one of the shared instances that it hosts. */
async function addressed(snapshot: Snapshot, right: Right, address: Address): Promise<Instance> {
  const { computer_id: computer, computer_partition_id: partition } = address
  const guid = formValue(address.slave_reference)
  if (guid === undefined) return instanceIn(snapshot, right, computer, partition)
  const shared = await instanceFor(snapshot, right, guid)
  if (shared.shared && shared.computer === computer && shared.partition === partition) return shared
  throw noInstance(`${guid} shared in that partition`)
}

async function treeAddresses({ db }: Snapshot, instance: Instance): Promise<string[][]> {
  const tree = isLive(instance) ? await treeOf(db, instance.root) : []
  const own = tree.filter((other) => !other.shared && isLive(other))
  const partitions = await Promise.all(own.map((other) => partitionOf(db, other)))
  return partitions.flatMap((partition) => ipList(addressesOf(partition)))
}

function addReadingRoutes(app: Server, { store, issuer }: ApiContext): void {
  const schema = { querystring: Address }
  function look<T>(
    caller: Caller,
    at: Address,
    work: (snapshot: Snapshot, instance: Instance) => Promise<T>,
  ): Promise<T> {
    return store.read(caller, async (snapshot) => work(snapshot, await addressed(snapshot, 'read', at)))
  }

  const querystring = Type.Object({ computer_reference: Type.String(), computer_partition_reference: Type.String() })
  app.get('/registerComputerPartition', { config: everyCaller, schema: { querystring } }, async (request, reply) => {
    const { computer_reference: computer, computer_partition_reference: id } = request.query
    const address = { computer_id: computer, computer_partition_id: id }
    const facts = await look(request.caller, address, ({ db }, instance) => stockInstanceOf(db, instance))
    return sendMarshalled(reply, computerPartition(computer, id, facts))
  })

  app.get('/getComputerPartitionCertificate', { config: operators, schema }, async ({ caller, query }, reply) => {
    const guid = await look(caller, query, async (_snapshot, instance) => instance.guid)
    return sendMarshalled(reply, dictionary({ ...(await issuer.instanceKeyPair(caller, guid)) }))
  })

  app.get('/getComputerPartitionStatus', { config: everyCaller, schema }, async ({ caller, query }, reply) =>
    sendMarshalled(reply, newsDictionary(await look(caller, query, instanceNews))),
  )

  app.get('/getHostingSubscriptionIpList', { config: everyCaller, schema }, async ({ caller, query }, reply) =>
    sendMarshalled(reply, tuples(await look(caller, query, treeAddresses))),
  )
}

function addWritingRoutes(app: Server, { store }: ApiContext): void {
  async function act(
    { caller, body }: { caller: Caller; body: Address },
    right: Right,
    work: (change: Change, instance: Instance) => Promise<unknown>,
  ): Promise<string> {
    await store.write(caller, async (change) => work(change, await addressed(change, right, body)))
    return ''
  }
  const reporting = { config: reporters, bodyLimit: BODY_LIMITS.large }
  const text = Type.String()

  for (const state of ['started', 'stopped'] as const) {
    app.post(`/${state}ComputerPartition`, { config: reporters, schema: form({}) }, (request) =>
      act(request, 'report on', (change, instance) => reportAsStock(change, instance, { state })),
    )
  }

  app.post('/destroyedComputerPartition', { config: operators, schema: form({}) }, (request) =>
    act(request, 'wipe', confirmWiped),
  )

  app.post('/softwareInstanceError', { ...reporting, schema: form({ error_log: text }) }, (request) =>
    act(request, 'report on', (change, instance) => reportAsStock(change, instance, { error: request.body.error_log })),
  )

  app.post(
    '/setComputerPartitionConnectionXml',
    { ...reporting, schema: form({ connection_xml: text }) },
    (request) => {
      const values = textMapOf(marshalledMap(request.body.connection_xml), 'The connection values')
      return act(request, 'report on', (change, instance) => publish(change, instance, values))
    },
  )

  app.post(
    '/updateComputerPartitionRelatedInstanceList',
    { config: reporters, schema: form({ instance_reference_xml: text }) },
    (request) => {
      const titles = listIn(marshalled(request.body.instance_reference_xml)).map(pythonText)
      return act(request, 'report on', (change, instance) => markDroppedChildren(change, instance, titles))
    },
  )

  app.post('/softwareInstanceBang', { config: everyCaller, schema: form({ message: text }) }, (request) =>
    act(request, 'rename or bang', (change, instance) => bangInstance(change, instance, request.body.message)),
  )

  app.post('/softwareInstanceRename', { config: everyCaller, schema: form({ new_name: Title }) }, (request) =>
    act(request, 'rename or bang', (change, instance) => renameInstance(change, instance, request.body.new_name)),
  )
}

export function addPartitionRoutes(app: Server, context: ApiContext): void {
  addReadingRoutes(app, context)
  addWritingRoutes(app, context)
}
