import { mapValues } from '#runtime/maps'
import type { TextMap } from '#types/common'
import type { Forward } from '#types/link'
import { bindingsOf, targetOf } from '../store/bindings.ts'
import type { Snapshot } from '../store/change.ts'
import { requireComputerRow } from '../store/computers.ts'
import { loadInstanceRow } from '../store/instances.ts'
import { hasPlaceholder, linkPlaceholder, masked, revealed, secretsIn } from '../store/placeholders.ts'
import type { BindingRow, Instance, InstanceRow, MasterDatabase } from '../store/tables.ts'
import { storedMap } from '../store/text-maps.ts'
import { findSecret } from './secrets.ts'

/** Returns stored values as the caller gets them. Only the reader itself, and the agent that deploys it, get secrets. */
export async function deliver(
  { db, caller, secretKey }: Snapshot,
  reader: Instance,
  values: TextMap,
  address = '',
): Promise<TextMap> {
  const all = Object.values(values)
  if (!all.some(hasPlaceholder)) return values
  if (caller.id !== reader.computer && caller.id !== reader.guid) return mapValues(values, masked)
  const cipher = all.some((value) => secretsIn(value).length > 0) ? await secretKey.cipher(db) : undefined
  return mapValues(values, (value) => revealed(value, address, cipher))
}

export interface BoundParameters {
  /** The values have placeholders. */
  parameters: TextMap
  forwards: Forward[]
  waitingFor: string | undefined
}

async function boundValueOf(db: MasterDatabase, binding: BindingRow): Promise<string | null> {
  if (binding.kind === 'link') return targetOf(binding).value
  return (await findSecret(db, binding.owner, binding.name))?.value ?? null
}

/** Returns an instance's parameters with those of its secrets and links, and the forwarders that they need. */
export async function boundParametersOf(db: MasterDatabase, instance: InstanceRow): Promise<BoundParameters> {
  const own = storedMap(instance.parameters)
  const bindings = instance.bound || Object.values(own).some(hasPlaceholder) ? await bindingsOf(db, instance.root) : []
  const added: [string, string][] = []
  let waitingFor: string | undefined
  for (const binding of instance.bound ? bindings : []) {
    const value = await boundValueOf(db, binding)
    if (value === null) waitingFor ??= targetOf(binding).problem ?? undefined
    else added.push([binding.parameter, value])
  }
  const parameters = { ...own, ...Object.fromEntries(added) }
  const forwards = bindings.flatMap((binding) => {
    const { port } = binding
    const isUsed = port !== null && Object.values(parameters).some((value) => value.includes(linkPlaceholder(port)))
    return isUsed ? { port, endpoint: targetOf(binding).endpoint } : []
  })
  return { parameters, forwards, waitingFor }
}

/** Says why an instance's secrets or links do not work, whatever it reports itself. */
export async function whyBindingsFail(
  db: MasterDatabase,
  instance: Instance,
  bindings: readonly BindingRow[],
): Promise<string | undefined> {
  if (bindings.length === 0 || !instance.computer || instance.shared || instance.state !== 'started') return undefined
  const broken = instance.parent ? undefined : bindings.map(targetOf).find(({ isBroken }) => isBroken)
  if (broken?.problem) return broken.problem
  const { id, build } = await requireComputerRow(db, instance.computer)
  if (build !== null) return undefined
  const { parameters } = await boundParametersOf(db, await loadInstanceRow(db, instance))
  if (!Object.values(parameters).some(hasPlaceholder)) return undefined
  return `It uses a secret or a link, and ${id} is a stock node or runs an older slapstack. Upgrade that, or use another computer.`
}
