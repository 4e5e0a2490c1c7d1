import { UserError } from '#runtime/errors'
import { withoutEmpty } from '#runtime/maps'
import type { TextMap } from '#types/common'
import { quoted } from '../errors.ts'

/** The SLA keys of SlapOS that stand for labels here. Any other label of a computer works too. */
const CATEGORIES = [
  'project_guid',
  'region',
  'group',
  'cpu_core',
  'cpu_frequency',
  'cpu_type',
  'memory_size',
  'memory_type',
  'storage_capacity',
  'storage_interface',
  'storage_redundancy',
  'local_area_network_type',
]
/** These keys are read by the node, and do not affect placement. */
const NODE_KEYS = ['retention_delay', 'fw_restricted_access', 'fw_authorized_sources', 'fw_rejected_sources']
export const RESERVED_SLA_KEYS = ['computer_guid', 'network_guid', 'instance_guid', 'capability', 'mode', ...NODE_KEYS]
const MAX_RETENTION_DAYS = 3650
const MODES = ['spread', 'unique_by_network']

export interface Sla {
  computer?: string
  network?: string
  host?: string
  capability?: string
  mode?: string
  labels: [string, string][]
}

export interface ComputerAttributes {
  id: string
  network: string | null
  labels: TextMap
}

/** Profiles pass an empty value for a key that they do not set. */
export function readSla(sla: TextMap): Sla {
  const given = withoutEmpty(sla)
  const { computer_guid: computer, network_guid: network, instance_guid: host, capability, mode } = given
  const labels = Object.entries(given).filter(([key]) => !RESERVED_SLA_KEYS.includes(key))
  return { computer, network, host, capability, mode, labels }
}

/** Returns how many days a destroyed instance's data is kept on its computer. */
export function retentionDaysOf({ retention_delay: text }: TextMap): number | undefined {
  if (!text) return undefined
  if (Number(text) >= 0 && Number(text) <= MAX_RETENTION_DAYS) return Number(text)
  throw new UserError({
    code: 'INVALID_REQUEST',
    message: `The retention_delay ${quoted(text)} is not a number of days from 0 to ${MAX_RETENTION_DAYS}.`,
    remedy: 'Give one such as 7 or 0.5.',
  })
}

/** Describes a condition that none of these computers could ever meet, since it is probably misspelt. */
export function unknownSlaCondition(
  { mode, labels }: Sla,
  computers: readonly ComputerAttributes[],
): string | undefined {
  if (mode !== undefined && !MODES.includes(mode)) {
    return `The SLA's mode ${quoted(mode)} is unknown. Use ${MODES.join(' or ')}.`
  }
  const isKnown = (key: string): boolean =>
    CATEGORIES.includes(key) || computers.some((computer) => Object.hasOwn(computer.labels, key))
  const [key] = labels.find(([name]) => !isKnown(name)) ?? []
  if (key === undefined) return undefined
  return `The SLA key ${quoted(key)} is unknown. Correct it, or have a computer labelled with it.`
}

/** Says why a computer does not meet an SLA, or returns undefined if it does. */
export function slaMismatch(sla: Sla, { id, network, labels }: ComputerAttributes): string | undefined {
  if (sla.computer !== undefined && sla.computer !== id) return `it is not the computer_guid ${quoted(sla.computer)}`
  if (sla.network !== undefined && sla.network !== network)
    return `it is not in the network_guid ${quoted(sla.network)}`
  const label = sla.labels.find(([key, value]) => labels[key] !== value)
  return label && `it lacks the label ${quoted(label.join('='))}`
}
