import type { TextMap } from '#types/common'

export interface Wish {
  release: string
  type: string
  sla: TextMap
}

export interface Candidate {
  id: string
  supplied: boolean
  freePartitions: number
  /** How many instances of the same tree it runs. */
  relatives: number
}

export interface Host {
  guid: string
  type: string
  computer: string
}

export type Placement = { on: string } | { waiting: string }

function unknownKey(sla: TextMap, known: readonly string[]): Placement | undefined {
  const key = Object.keys(sla).find((name) => !known.includes(name))
  if (key === undefined) return undefined
  return { waiting: `The SLA key ${JSON.stringify(key)} is unknown. Remove it, or use: ${known.join(', ')}.` }
}

function obstacle(computer: Candidate): string | undefined {
  if (!computer.supplied) return 'the release is not supplied ("slapstack supply" does that)'
  if (computer.freePartitions === 0) return 'no free partition'
  return undefined
}

/** Prefers a computer with the fewest instances of the same tree, then the emptiest. */
export function chooseComputer({ sla }: Wish, computers: readonly Candidate[]): Placement {
  const unknown = unknownKey(sla, ['computer_guid'])
  if (unknown) return unknown

  const wanted = computers.filter(({ id }) => id === (sla.computer_guid ?? id))
  if (wanted.length === 0) {
    const missing = sla.computer_guid === undefined ? 'no computer' : `no computer ${JSON.stringify(sla.computer_guid)}`
    return { waiting: `There is ${missing}. Enrol one, or change the SLA.` }
  }
  const [best] = wanted
    .filter((computer) => !obstacle(computer))
    .sort((a, b) => a.relatives - b.relatives || b.freePartitions - a.freePartitions || a.id.localeCompare(b.id))
  if (best) return { on: best.id }
  return { waiting: `No computer can take it. ${wanted.map((c) => `${c.id}: ${obstacle(c)}.`).join(' ')}` }
}

/** `hosts` are those open to the requester, newest first. One of the same type is preferred. */
export function chooseHost({ release, type, sla }: Wish, hosts: readonly Host[]): Placement {
  const unknown = unknownKey(sla, ['computer_guid', 'instance_guid'])
  if (unknown) return unknown

  const wanted = hosts.filter(
    ({ guid, computer }) => guid === (sla.instance_guid ?? guid) && computer === (sla.computer_guid ?? computer),
  )
  const best = wanted.find((host) => host.type === type) ?? wanted[0]
  if (best) return { on: best.guid }
  if (hosts.length > 0) return { waiting: `None of your instances of ${release} fits the SLA. Change the SLA.` }
  return { waiting: `You have no instance of ${release} to host it. Request one that is not shared.` }
}
