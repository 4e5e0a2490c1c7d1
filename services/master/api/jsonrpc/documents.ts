import * as Type from 'typebox'
import { invalidData } from '#runtime/formats/json'
import { type Dictionary, fromJson } from '#runtime/formats/python'
import { CLOSED, type TextMap } from '#types/common'
import { decodeMap } from '../../store/text-maps.ts'
import type { RouteAccess } from '../roles.ts'
import { filtersOf, fullIpList, ipList } from '../stock/instances.ts'
import { accessStatus } from '../stock/news.ts'
import type { StockAnswer } from '../stock/requests.ts'
import { textMapOf } from '../stock/text-maps.ts'

export const AnyObject = Type.Object({})

/** Returns the options of a route whose body has just these fields. */
export function methodOptions<Fields extends Type.TProperties>(
  config: RouteAccess,
  fields: Fields,
  bodyLimit?: number,
): { config: RouteAccess; bodyLimit?: number; schema: { body: Type.TObject<Fields> } } {
  return { config, bodyLimit, schema: { body: Type.Object(fields, CLOSED) } }
}

export function success(title: string): { type: 'success'; title: string } {
  return { type: 'success', title }
}

/** Finds a number that the JSON parser may have rounded. */
function holdsHugeNumber(value: unknown): boolean {
  if (typeof value === 'number') return Math.abs(value) > Number.MAX_SAFE_INTEGER
  return typeof value === 'object' && Object.values(value ?? {}).some(holdsHugeNumber)
}

export function textMapIn(json: object | undefined, name: string, none?: string): TextMap {
  if (holdsHugeNumber(json)) throw invalidData(name, 'a number is too large to keep; send it as text')
  return textMapOf(fromJson(json ?? {}) as Dictionary, name, none)
}

export function instanceDocument(answer: StockAnswer): object {
  if ('notReady' in answer) return { status: 102, name: 'SoftwareInstanceNotReady', message: answer.notReady }
  const { instance, rootTitle, links } = answer
  return {
    title: instance.title,
    instance_guid: instance.guid,
    root_instance_title: rootTitle,
    software_release_uri: instance.release,
    software_type: instance.type,
    shared: instance.shared === 1,
    state: instance.state,
    computer_guid: instance.computer,
    compute_partition_id: instance.partition,
    parameters: decodeMap(instance.parameters),
    sla_parameters: filtersOf(instance),
    connection_parameters: decodeMap(instance.connection),
    processing_timestamp: instance.revision,
    access_status_message: accessStatus(instance) ?? '',
    ip_list: ipList(links),
    full_ip_list: fullIpList(links),
  }
}
