import type { StandbyReport } from '#types/backup'
import type { Decision, LeaseTerms } from '#types/failover'
import { DEFAULT_POLICY, type FailoverPolicy } from './policy.ts'

export interface GroupOperation {
  number: number
  kind: 'takeover' | 'election' | 'switchover'
  isHiding?: boolean
  /** The active instance gets no more leases. */
  isFenced?: boolean
  /** It has said that it has ended its processes. */
  isStopped?: boolean
}

/** The instances that stand in for each other. Members are guids, and standbys and PBSes are paired by number. */
export interface Group {
  id: string
  name: string
  root: string
  parent: string
  epoch: number
  active: string | null
  standbys: Record<string, string>
  servers: Record<string, string>
  frozen: string[]
  /** `https://GUID@ADDRESS:PORT`, of the members that have published one. */
  urls: Record<string, string>
  /** Where the members run, as of their last reports. */
  computers: Record<string, string>
  /** What each standby has last said that it holds. */
  reports: Record<string, StandbyReport>
  /** The last epoch in which the active instance is known to have exported, and why the first export of this one fails. */
  exportedIn: number
  exportFailure: string | null
  policy: FailoverPolicy
  isPaused: boolean
  /** The master was restored, and a promotion may have happened that it does not know of. */
  isUnsure: boolean
  terms: Pick<LeaseTerms, 'serial' | 'leaseMs' | 'standbys'>
  /** Serials of the terms: the newest that the active instance has stored, and since when the lease and each standby hold. */
  agreed: number
  leaseSince: number
  joined: Record<string, number>
  operation: GroupOperation | null
  operations: number
  /** The last operation that was given up. A standby that was sealed for it is free again. */
  aborted: number
  /** What the active instance has published before this revision is of another role or address. */
  publishesFrom: number
  /** When the last elections were won. */
  elections: number[]
  decisions: Decision[]
}

export const UNCONFIRMED_MESSAGE =
  'The master was restored, and not all standbys have confirmed the active instance yet. If a machine is lost, and ' +
  'nothing was promoted after the backup, say so with "slapstack failover confirm".'

export function groupId(parent: string, name: string): string {
  return `${parent}/${name}`
}

export function groupNameOf(id: string): string {
  return id.slice(id.indexOf('/') + 1)
}

export function newGroup(names: Pick<Group, 'id' | 'name' | 'root' | 'parent'>): Group {
  return {
    ...names,
    ...{ epoch: 0, active: null, standbys: {}, servers: {}, frozen: [], urls: {} },
    ...{ policy: DEFAULT_POLICY, isPaused: false, terms: { serial: 1, leaseMs: null, standbys: [] } },
    ...{ agreed: 0, leaseSince: 1, joined: {}, operation: null, operations: 0, aborted: 0 },
    ...{ isUnsure: false, publishesFrom: 0, elections: [], decisions: [] },
    computers: {},
    reports: {},
    exportedIn: 0,
    exportFailure: null,
  }
}

export function membersOf({ active, standbys, servers }: Group): string[] {
  return [...(active ? [active] : []), ...Object.values(standbys), ...Object.values(servers)]
}

export function slotOf(slots: Record<string, string>, guid: string): string | undefined {
  return Object.keys(slots).find((number) => slots[number] === guid)
}

export function withoutMember<Value>(slots: Record<string, Value>, guid: string): Record<string, Value> {
  return Object.fromEntries(Object.entries(slots).filter(([key, value]) => key !== guid && value !== guid))
}
