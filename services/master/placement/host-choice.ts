import type { State } from '#types/service'
import { quoted } from '../errors.ts'
import { bestRanked, type Choice, groupReasons } from './choice.ts'
import { type ComputerAttributes, type Sla, slaMismatch, unknownSlaCondition } from './sla.ts'

export interface HostRequest {
  owner: string
  root: string
  release: string
  type: string
  sla: Sla
}

/** A live instance of the guest's release that is not shared. */
export interface CandidateHost {
  guid: string
  number: number
  owner: string
  root: string
  isRoot: boolean
  open: boolean
  type: string
  state: State
  /** Undefined while it waits for a partition itself. */
  computer: ComputerAttributes | undefined
  partition: string | null
}

const HOST_RELATIONS = ['sibling', 'own', 'open'] as const

/** An inner instance hosts only what names it, and those of its own tree and type. */
function relationOf(guest: HostRequest, host: CandidateHost): (typeof HOST_RELATIONS)[number] | undefined {
  if (host.owner !== guest.owner) return host.open ? 'open' : undefined
  if (host.root === guest.root && host.type === guest.type) return 'sibling'
  return host.isRoot || host.guid === guest.sla.host ? 'own' : undefined
}

function noHost({ release, sla }: HostRequest): string {
  if (sla.host !== undefined) {
    return `The instance_guid ${quoted(sla.host)} is no instance of ${release} that is yours or open. Change the SLA.`
  }
  return `No instance of ${release} is yours or open to you. Request one that is not shared, to host it.`
}

/** The owner's host goes before an open one, even if that means waiting for it. Then type, state and youth decide. */
export function chooseHost(guest: HostRequest, hosts: readonly CandidateHost[]): Choice<CandidateHost> {
  const { sla } = guest
  if (sla.capability !== undefined || sla.mode === 'unique_by_network') {
    return { waiting: 'A shared instance takes no partition. Remove capability and unique_by_network from its SLA.' }
  }
  const allowed = hosts.filter((host) => relationOf(guest, host) && host.guid === (sla.host ?? host.guid))
  if (allowed.length === 0) return { waiting: noHost(guest) }
  const unknown = unknownSlaCondition(
    sla,
    allowed.flatMap(({ computer }) => computer ?? []),
  )
  if (unknown) return { waiting: unknown }

  const obstacle = ({ computer }: CandidateHost): string | undefined => computer && slaMismatch(sla, computer)
  const flaws = (host: CandidateHost): boolean[] => [!host.computer, host.type !== guest.type, host.state !== 'started']
  const chosen = bestRanked(
    allowed.filter((host) => !obstacle(host)),
    (host) => [HOST_RELATIONS.indexOf(relationOf(guest, host) ?? 'open'), ...flaws(host).map(Number), -host.number],
  )
  if (!chosen) return { waiting: `No host fits the SLA. ${groupReasons(allowed.map((h) => [h.guid, obstacle(h)]))}` }
  if (!chosen.computer) return { waiting: `Its host ${chosen.guid} is waiting for a partition.` }
  return { chosen, isIdeal: chosen.owner === guest.owner && !flaws(chosen).includes(true) }
}
