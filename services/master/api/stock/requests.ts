import type { InstanceRequest } from '#types/service'
import { instanceFor } from '../../access/lookup.ts'
import { forbidden } from '../../errors.ts'
import { requestChild, requestService } from '../../instances/requests.ts'
import { whyWaiting } from '../../placement/allocation.ts'
import type { Change, Snapshot } from '../../store/change.ts'
import type { Instance, InstanceRow } from '../../store/tables.ts'
import { type StockInstance, stockInstanceOf } from './instances.ts'

/** The SlapOS protocols show an instance only once it has a partition. */
export type StockAnswer = StockInstance | { notReady: string }

export async function answerFor(snapshot: Snapshot, instance: Instance): Promise<StockAnswer> {
  return instance.computer ? stockInstanceOf(snapshot.db, instance) : { notReady: await whyWaiting(snapshot, instance) }
}

async function requestAsCaller(
  change: Change,
  title: string,
  wanted: InstanceRequest,
): Promise<InstanceRow | undefined> {
  const { role, id } = change.caller
  if (role === 'computer') throw forbidden('A computer can request only for an instance in one of its partitions.')
  if (role !== 'instance') return requestService(change, id, title, wanted)
  return requestChild(change, await instanceFor(change, 'request children for', id), title, wanted)
}

/** With no parent named, a person requests a service and an instance a child. */
export async function requestAsStock(
  change: Change,
  title: string,
  wanted: InstanceRequest,
  parent?: Instance,
): Promise<StockAnswer> {
  const instance = await (parent ? requestChild(change, parent, title, wanted) : requestAsCaller(change, title, wanted))
  return instance && instance.state !== 'destroyed' ? answerFor(change, instance) : { notReady: 'It is destroyed.' }
}
