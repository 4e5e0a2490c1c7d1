import { formatInstanceXml } from '#runtime/formats/instance-xml'
import { type Dictionary, dictionary, type PythonValue, Tuple } from '#runtime/formats/python'
import type { TextMap } from '#types/common'
import type { Snapshot } from '../../store/change.ts'
import { suppliesOf } from '../../store/computers.ts'
import type { HostedInstance } from '../../store/instances.ts'
import { partitionsOf } from '../../store/partitions.ts'
import { decodeMap } from '../../store/text-maps.ts'
import { supplyStateOf } from '../stock/computers.ts'
import { filtersOf, fullIpList, ipList, type StockInstance, stockInstancesOn } from '../stock/instances.ts'
import { accessStatus, type News } from '../stock/news.ts'
import { SlapObject } from './marshal.ts'

type Attributes = Record<string, PythonValue>

export function tuples(rows: readonly string[][]): Tuple[] {
  return rows.map((row) => new Tuple(row))
}

export function newsDictionary(news: News): Dictionary {
  return new Map(Object.entries(news).map(([key, value]) => [key, typeof value === 'number' ? BigInt(value) : value]))
}

/** The master's keys go last, so that no parameter can pass a shared instance off as another. */
function hostedEntry(shared: HostedInstance, values: TextMap): Dictionary {
  return dictionary({
    ...values,
    slave_title: shared.title,
    slave_reference: shared.guid,
    slap_software_type: shared.type,
    timestamp: BigInt(shared.revision),
  })
}

function mergedValues({ connection, parameters }: HostedInstance): TextMap {
  return { ...decodeMap(connection), ...decodeMap(parameters) }
}

function rawValues({ connection, parameters }: HostedInstance): TextMap {
  return { connection_xml: formatInstanceXml(decodeMap(connection)), xml: formatInstanceXml(decodeMap(parameters)) }
}

function masterKeys(
  { instance, rootTitle, links, hosted }: StockInstance,
  valuesOf: (shared: HostedInstance) => TextMap,
): Attributes {
  return {
    slap_computer_id: instance.computer,
    slap_computer_partition_id: instance.partition,
    slap_software_release_url: instance.release,
    slap_software_type: instance.type,
    instance_title: instance.title,
    root_instance_title: rootTitle,
    root_instance_short_title: '',
    timestamp: BigInt(instance.revision),
    slave_instance_list: hosted.map((shared) => hostedEntry(shared, valuesOf(shared))),
    ip_list: tuples(ipList(links)),
    full_ip_list: tuples(fullIpList(links)),
  }
}

function instanceAttributes({ instance }: StockInstance): Attributes {
  return {
    _instance_guid: instance.guid,
    _requested_state: instance.state,
    _connection_dict: dictionary(decodeMap(instance.connection)),
    _filter_dict: dictionary(filtersOf(instance)),
  }
}

/** Builds the reply to a request. */
export function softwareInstance(stock: StockInstance): SlapObject {
  return new SlapObject('SoftwareInstance', [], {
    ...instanceAttributes(stock),
    _parameter_dict: dictionary(decodeMap(stock.instance.parameters)),
    ...masterKeys(stock, rawValues),
  })
}

function softwareRelease(computer: string, release: string, state = 'available'): SlapObject {
  return new SlapObject('SoftwareRelease', [release, computer], {
    _software_release: release,
    _computer_guid: computer,
    _software_instance_list: [],
    _requested_state: state,
  })
}

/** A destroyed instance keeps its release here, or its node would take the partition for free and never wipe it. */
export function computerPartition(computer: string, id: string, stock: StockInstance | undefined): SlapObject {
  const free = { _requested_state: 'destroyed', _need_modification: 0n, _software_release_document: null }
  const busy = stock && {
    ...instanceAttributes(stock),
    _need_modification: 1n,
    _software_release_document: softwareRelease(computer, stock.instance.release),
    _parameter_dict: dictionary({ ...decodeMap(stock.instance.parameters), ...masterKeys(stock, mergedValues) }),
    _access_status: accessStatus(stock.instance),
    _synced: true,
  }
  const names = { _computer_id: computer, _partition_id: id, _request_dict: null }
  return new SlapObject('ComputerPartition', [computer, id, null], { ...names, ...(busy ?? free) })
}

export function computer(id: string, partitions: SlapObject[] = [], releases: SlapObject[] = []): SlapObject {
  return new SlapObject('Computer', [id], {
    _computer_id: id,
    _computer_partition_list: partitions,
    _software_release_list: releases,
  })
}

/** Builds all that a stock node fetches, and also returns the newest revision in it. */
export async function wholeComputer({ db }: Snapshot, id: string): Promise<[SlapObject, number]> {
  const partitions = await partitionsOf(db, id)
  const stock = await stockInstancesOn(db, id, partitions)
  const supplies = await suppliesOf(db, id)
  const document = computer(
    id,
    partitions.map((partition) => computerPartition(id, partition.id, stock.get(partition.id))),
    supplies.map((supply) => softwareRelease(id, supply.release, supplyStateOf(supply))),
  )
  return [document, Math.max(0, ...[...stock.values()].map(({ instance }) => instance.revision))]
}
