import type { TextMap } from '#types/common'
import { decodeMap, findInstance } from '../core/instances.ts'
import type { Database, InstanceRow } from '../core/tables.ts'
import { partitionOf } from '../core/views.ts'
import { type Dictionary, type PythonValue, SlapObject, Tuple } from './python.ts'

/** SlapOS reads an empty value back as None. */
function valuesOf(map: TextMap): Dictionary {
  return new Map(Object.entries(map).map(([key, value]) => [key, value === '' ? null : value]))
}

/** The reply to a request. */
export async function softwareInstance(db: Database, instance: InstanceRow): Promise<SlapObject> {
  const partition = await partitionOf(db, instance)
  const root = await findInstance(db, instance.root)
  const addresses: PythonValue[] = partition ? [new Tuple(['', partition.address])] : []
  return new SlapObject('SoftwareInstance', [], {
    _instance_guid: instance.guid,
    _requested_state: instance.state,
    _connection_dict: valuesOf(decodeMap(instance.connection)),
    _filter_dict: valuesOf(decodeMap(instance.sla)),
    _parameter_dict: valuesOf(decodeMap(instance.parameters)),
    slap_computer_id: instance.computer,
    slap_computer_partition_id: instance.partition,
    slap_software_release_url: instance.release,
    slap_software_type: instance.type,
    instance_title: instance.title,
    root_instance_title: root?.title ?? null,
    timestamp: BigInt(instance.revision),
    ip_list: addresses,
  })
}
