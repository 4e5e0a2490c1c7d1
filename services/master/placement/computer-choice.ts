import { UserError } from '#runtime/errors'
import { withoutEmpty } from '#runtime/maps'
import type { TextMap } from '#types/common'
import { quoted, some } from '../errors.ts'

/** The SLA keys of SlapOS that stand for labels here. Any other label of a computer works too. */
const CATEGORIES = [
  ...['project_guid', 'region', 'group', 'cpu_core', 'cpu_frequency', 'cpu_type', 'memory_size', 'memory_type'],
  ...['storage_capacity', 'storage_interface', 'storage_redundancy', 'local_area_network_type'],
]
const FOR_THE_NODE = ['retention_delay', 'fw_restricted_access', 'fw_authorized_sources', 'fw_rejected_sources']
export const RESERVED_KEYS = ['computer_guid', 'network_guid', 'instance_guid', 'capability', 'mode', ...FOR_THE_NODE]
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

export interface Traits {
  id: string
  network: string | null
  labels: TextMap
}

export interface Candidate extends Traits {
  open: boolean
  silent: boolean
  supplied: boolean
  free: number
  /** Its first free partition with the wanted capability. */
  partition: string | null
}

/** Another instance of the same tree that holds a partition. */
export interface Relative {
  computer: string
  network: string | null
  isAncestor: boolean
  /** Whether it is of the same replica group, whose members must not be lost together. */
  isPeer: boolean
  /** Whether it is the active instance of that group, which the others must outlive. */
  isActive: boolean
}

export interface Wish {
  sla: Sla
  relatives: readonly Relative[]
}

export type Choice<T> = { chosen: T; isIdeal: boolean } | { waiting: string; isFull?: boolean }

/** Profiles pass an empty value for a key that they do not set. */
export function readSla(sla: TextMap): Sla {
  const given = withoutEmpty(sla)
  const { computer_guid: computer, network_guid: network, instance_guid: host, capability, mode } = given
  const labels = Object.entries(given).filter(([key]) => !RESERVED_KEYS.includes(key))
  return { computer, network, host, capability, mode, labels }
}

/** In days. */
export function retentionOf({ retention_delay: text }: TextMap): number | undefined {
  if (!text) return undefined
  if (Number(text) >= 0 && Number(text) <= MAX_RETENTION_DAYS) return Number(text)
  throw new UserError({
    code: 'INVALID_REQUEST',
    message: `The retention_delay ${quoted(text)} is not a number of days from 0 to ${MAX_RETENTION_DAYS}.`,
    remedy: 'Give one such as 7 or 0.5.',
  })
}

/** What no computer of these could ever meet, since it is probably misspelt. */
export function unknownCondition({ mode, labels }: Sla, computers: readonly Traits[]): string | undefined {
  if (mode !== undefined && !MODES.includes(mode)) {
    return `The SLA's mode ${quoted(mode)} is unknown. Use ${MODES.join(' or ')}.`
  }
  const isKnown = (key: string): boolean =>
    CATEGORIES.includes(key) || computers.some((computer) => Object.hasOwn(computer.labels, key))
  const [key] = labels.find(([name]) => !isKnown(name)) ?? []
  if (key === undefined) return undefined
  return `The SLA key ${quoted(key)} is unknown. Correct it, or have a computer labelled with it.`
}

export function mismatch(sla: Sla, { id, network, labels }: Traits): string | undefined {
  if (sla.computer !== undefined && sla.computer !== id) return `it is not the computer_guid ${quoted(sla.computer)}`
  if (sla.network !== undefined && sla.network !== network)
    return `it is not in the network_guid ${quoted(sla.network)}`
  const label = sla.labels.find(([key, value]) => labels[key] !== value)
  return label && `it lacks the label ${quoted(label.join('='))}`
}

function networkClash({ sla, relatives }: Wish, { network }: Candidate): string | undefined {
  if (sla.mode !== 'unique_by_network') return undefined
  if (network === null) return 'unique_by_network needs a network, and it is in none'
  const taken = relatives.some((relative) => relative.network === network)
  return taken ? 'unique_by_network rules it out, since this service already uses its network' : undefined
}

function lack({ capability }: Sla, computer: Candidate): string | undefined {
  if (!computer.open) return 'it is closed to new instances'
  if (!computer.supplied) return 'the release is not supplied ("slapstack supply" does that)'
  if (computer.silent) return 'it is silent (its agent has not called lately)'
  if (computer.free === 0) return 'no free partition'
  if (computer.partition !== null) return undefined
  if (capability === undefined) return 'its free partitions are kept for requests that name their capability'
  return `no free partition has the capability ${quoted(capability)}`
}

function obstacle(wish: Wish, computer: Candidate): string | undefined {
  return mismatch(wish.sla, computer) ?? networkClash(wish, computer) ?? lack(wish.sla, computer)
}

/** Gives each reason once, with those to which it applies. */
export function groupReasons(reasons: readonly (readonly [name: string, reason: string | undefined])[]): string {
  const groups = new Map<string | undefined, string[]>()
  for (const [name, reason] of reasons) {
    const names = groups.get(reason) ?? []
    groups.set(reason, names)
    names.push(name)
  }
  return [...groups].map(([reason, names]) => `${some(names)}: ${reason}.`).join(' ')
}

/** The first of those whose ranks are lowest, compared from the left. */
export function lowest<T>(items: readonly T[], ranks: (item: T) => number[]): T | undefined {
  const compare = (a: number[], b: number[]): number => a.map((rank, at) => rank - (b[at] ?? 0)).find(Boolean) ?? 0
  const ranked = items.map((item) => ({ item, ranks: ranks(item) }))
  return ranked.sort((a, b) => compare(a.ranks, b.ranks))[0]?.item
}

function explain(wish: Wish, computers: readonly Candidate[]): string {
  if (computers.length > 0) {
    return `No computer can take it. ${groupReasons(computers.map((c) => [c.id, obstacle(wish, c)]))}`
  }
  if (wish.sla.computer === undefined) return 'There is no computer. Enrol one.'
  return `There is no computer ${quoted(wish.sla.computer)}. Enrol it, or change the SLA's computer_guid.`
}

/**
 * Spreads a tree over computers, then prefers the emptiest. Where a computer must be shared, an instance joins its
 * ancestors first, then its other relatives, then the members of its own replica group, and their active one last.
 */
export function chooseComputer(wish: Wish, computers: readonly Candidate[]): Choice<Candidate> {
  if (wish.sla.host !== undefined) return { waiting: 'The SLA key instance_guid is for shared instances. Remove it.' }
  const unknown = computers.length > 0 && unknownCondition(wish.sla, computers)
  if (unknown) return { waiting: unknown }

  const relativesOn = ({ id }: Candidate): Relative[] => wish.relatives.filter(({ computer }) => computer === id)
  const fitting = computers.filter((computer) => !obstacle(wish, computer))
  const chosen = lowest(fitting, (computer) => {
    const relatives = relativesOn(computer)
    const others = relatives.filter(({ isAncestor }) => !isAncestor)
    const peers = others.filter(({ isPeer }) => isPeer)
    return [
      Number(peers.some(({ isActive }) => isActive)),
      peers.length,
      others.length,
      relatives.length,
      -computer.free,
    ]
  })
  if (chosen) return { chosen, isIdeal: relativesOn(chosen).length === 0 }
  return { waiting: explain(wish, computers), isFull: computers.some(({ free }) => free === 0) }
}
