import * as Type from 'typebox'
import type { Server } from '#runtime/http/server'
import { ReleaseUrl } from '#types/common'
import { declarePartitions } from '../../computers/partitions.ts'
import { revokeComputerCertificate } from '../../credentials/credentials.ts'
import { bangComputer } from '../../instances/bangs.ts'
import { reportRelease } from '../../releases/supplies.ts'
import type { Caller } from '../../store/callers.ts'
import type { Change, Snapshot } from '../../store/change.ts'
import { suppliesOf } from '../../store/computers.ts'
import { instancesOn } from '../../store/instances.ts'
import type { ApiContext } from '../context.ts'
import { BODY_LIMITS } from '../memory-limits.ts'
import { admins, operators, peopleAndComputers } from '../roles.ts'
import {
  acceptUsage,
  checkedDeclarations,
  ownComputer,
  StockSupplyState,
  setSupply,
  supplyStateOf,
  visibleComputer,
} from '../stock/computers.ts'
import { computerNews } from '../stock/news.ts'
import { methodOptions, success } from './documents.ts'

const text = Type.String()
const optional = Type.Optional(text)
const named = { computer_guid: text }
const installation = { ...named, software_release_uri: ReleaseUrl }
const RELEASE_STATUSES = { building: 'pending', available: 'ok', destroyed: 'destroyed' } as const

const Ip = Type.Object({
  'ip-address': text,
  'network-interface': optional,
  'gateway-ip-address': optional,
  'network-address': optional,
  netmask: optional,
})
const Partition = Type.Object({ partition_id: text, ip_list: Type.Optional(Type.Array(Ip)) })

function declarationOf({ partition_id: id, ip_list: ips = [] }: Type.Static<typeof Partition>): unknown {
  const links = ips.map((ip) => {
    const { 'gateway-ip-address': gateway, 'network-address': network, netmask } = ip
    const route = gateway && netmask && network ? { route: { gateway, netmask, network } } : {}
    return { interface: ip['network-interface'] || id, address: ip['ip-address'], ...route }
  })
  return { id, links }
}

async function instanceList(snapshot: Snapshot, id: string): Promise<[object, number]> {
  await ownComputer(snapshot, id)
  const instances = await instancesOn(snapshot.db, id)
  const entries = instances.map((instance) => ({
    instance_guid: instance.guid,
    title: instance.title,
    state: instance.state,
    compute_partition_id: instance.partition,
    software_release_uri: instance.release,
  }))
  return [{ result_list: entries }, Math.max(0, ...instances.map(({ revision }) => revision))]
}

async function installationList(snapshot: Snapshot, id: string): Promise<object> {
  await ownComputer(snapshot, id)
  const entries = (await suppliesOf(snapshot.db, id)).map((supply) => ({
    software_release_uri: supply.release,
    state: supplyStateOf(supply),
  }))
  return { result_list: entries }
}

export function addJsonRpcComputerRoutes(app: Server, { store, dispatch, issuer }: ApiContext): void {
  async function act(caller: Caller, work: (change: Change) => Promise<void>): Promise<object> {
    await store.write(caller, work)
    return success('Done')
  }

  app.post('/slapos.allDocs.v0.compute_node_instance_list', methodOptions(operators, named), ({ caller, body }) =>
    dispatch.fetchAsStock(caller, (snapshot) => instanceList(snapshot, body.computer_guid)),
  )

  app.post(
    '/slapos.allDocs.v0.compute_node_software_installation_list',
    methodOptions(operators, named),
    async (request) => {
      await dispatch.noteStockCall(request.caller)
      return store.read(request.caller, (snapshot) => installationList(snapshot, request.body.computer_guid))
    },
  )

  app.post('/slapos.get.v0.compute_node_status', methodOptions(peopleAndComputers, named), ({ caller, body }) =>
    store.read(caller, async (snapshot) =>
      computerNews(await visibleComputer(snapshot, body.computer_guid), snapshot.now),
    ),
  )

  const formatting = methodOptions(
    operators,
    { ...named, compute_partition_list: Type.Array(Partition) },
    BODY_LIMITS.large,
  )
  app.post('/slapos.put.v0.compute_node_format', formatting, async ({ caller, body }) => {
    const partitions = checkedDeclarations(body.compute_partition_list.map(declarationOf))
    await store.write(caller, (change) => declarePartitions(change, body.computer_guid, partitions))
    await dispatch.noteStockCall(caller)
    return success('Done')
  })

  app.post(
    '/slapos.put.v0.compute_node_bang',
    methodOptions(operators, { ...named, message: text }),
    ({ caller, body }) => act(caller, (change) => bangComputer(change, body.computer_guid)),
  )

  const usage = methodOptions(operators, { ...named, tioxml: text }, BODY_LIMITS.large)
  app.post('/slapos.post.v0.compute_node_usage', usage, ({ caller, body }) =>
    act(caller, (change) => acceptUsage(change, body.computer_guid, body.tioxml)),
  )

  app.post('/slapos.post.v0.compute_node_certificate', methodOptions(admins, named), ({ caller, body }) =>
    issuer.computerKeyPair(caller, body.computer_guid),
  )

  app.post('/slapos.remove.v0.compute_node_certificate', methodOptions(admins, named), ({ caller, body }) =>
    act(caller, (change) => revokeComputerCertificate(change, body.computer_guid)),
  )

  const supply = { ...installation, state: Type.Optional(StockSupplyState) }
  app.post('/slapos.post.v0.software_installation', methodOptions(admins, supply), ({ caller, body }) =>
    act(caller, (change) => setSupply(change, body.computer_guid, body.software_release_uri, body.state)),
  )

  const withState = { ...installation, reported_state: Type.Enum(['building', 'available', 'destroyed']) }
  app.post(
    '/slapos.put.v0.software_installation_reported_state',
    methodOptions(operators, withState),
    ({ caller, body }) => {
      const report = { release: body.software_release_uri, status: RELEASE_STATUSES[body.reported_state], message: '' }
      return act(caller, (change) => reportRelease(change, body.computer_guid, report))
    },
  )

  const withMessage = { ...installation, message: text }
  app.post('/slapos.put.v0.software_installation_error', methodOptions(operators, withMessage), ({ caller, body }) => {
    const report = { release: body.software_release_uri, status: 'error', message: body.message } as const
    return act(caller, (change) => reportRelease(change, body.computer_guid, report))
  })
}
