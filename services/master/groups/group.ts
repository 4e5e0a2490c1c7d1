import { UserError } from '#runtime/errors'
import { HOUR, parseSecondsOrDuration, SECOND } from '#runtime/time'
import { MEMBER_KEYS, type StandbyReport } from '#types/backup'
import type { TextMap } from '#types/common'
import type { Decision, GroupView, LeaseTerms, ReplicaDeclaration } from '#types/failover'
import { backupWarningsOf, isProtected, risksOf } from './protection.ts'

export interface Policy {
  isAutomatic: boolean
  leaseMs: number
  maxAgeMs: number
}

export interface Operation {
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
  policy: Policy
  isPaused: boolean
  /** The master was restored, and a promotion may have happened that it does not know of. */
  isUnsure: boolean
  terms: Pick<LeaseTerms, 'serial' | 'leaseMs' | 'standbys'>
  /** Serials of the terms: the newest that the active instance has stored, and since when the lease and each standby hold. */
  agreed: number
  leaseSince: number
  joined: Record<string, number>
  operation: Operation | null
  operations: number
  /** The last operation that was given up. A standby that was sealed for it is free again. */
  aborted: number
  /** What the active instance has published before this revision is of another role or address. */
  publishesFrom: number
  /** When the last elections were won. */
  elections: number[]
  decisions: Decision[]
}

export const UNSURE =
  'The master was restored, and not all standbys have confirmed the active instance yet. If a machine is lost, and ' +
  'nothing was promoted after the backup, say so with "slapstack failover confirm".'

const DEFAULT_POLICY: Policy = { isAutomatic: false, leaseMs: 10 * SECOND, maxAgeMs: 2 * HOUR }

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

function wrong(key: string, text: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_PARAMETER', message: `${key} ${JSON.stringify(text)} is unusable.`, remedy })
}

function readDuration(key: string, text: string | undefined, usual: number, [least, most]: [number, number]): number {
  if (!text) return usual
  const ms = parseSecondsOrDuration(text)
  if (ms !== undefined && ms >= least && ms <= most) return ms
  throw wrong(key, text, `Give seconds, or a time such as 30s, 5m or 2h, of at least ${least / SECOND} s.`)
}

export function readPolicy(replica: ReplicaDeclaration): Policy {
  const mode = replica.failover?.trim().toLowerCase() || 'manual'
  if (mode !== 'manual' && mode !== 'automatic') throw wrong('failover', mode, 'Give manual or automatic.')
  const read = (key: 'failover-lease' | 'failover-max-backup-age', usual: number, range: [number, number]): number =>
    readDuration(key, replica[key], usual, range)
  return {
    isAutomatic: mode === 'automatic',
    leaseMs: read('failover-lease', DEFAULT_POLICY.leaseMs, [3 * SECOND, HOUR]),
    maxAgeMs: read('failover-max-backup-age', DEFAULT_POLICY.maxAgeMs, [SECOND, Number.MAX_SAFE_INTEGER]),
  }
}

/** Gives the terms a new serial if the group has changed them. */
export function withCurrentTerms(group: Group): Group {
  const { terms, policy, urls } = group
  const known = Object.values(group.standbys).filter((guid) => urls[guid])
  const standbys = known.flatMap((guid) => urls[guid] ?? [])
  const leaseMs = policy.isAutomatic && !group.isPaused ? policy.leaseMs : null
  if (leaseMs === terms.leaseMs && standbys.join() === terms.standbys.join()) return group
  const serial = terms.serial + 1
  return {
    ...group,
    terms: { serial, leaseMs, standbys },
    leaseSince: leaseMs === terms.leaseMs ? group.leaseSince : serial,
    joined: Object.fromEntries(known.map((guid) => [guid, group.joined[guid] ?? serial])),
  }
}

/** After a restore. Standbys may be sealed for later operations than any on record, so the clock numbers the next. */
export function doubted(group: Group, now: number): Group {
  const operations = Math.max(group.operations, Math.ceil(now / SECOND))
  return { ...group, isUnsure: true, operation: null, operations, aborted: operations }
}

/** For an active instance that holds terms which this master never gave. It has agreed to none of the present ones. */
export function rebased(group: Group, heldSerial: number): Group {
  const serial = Math.max(group.terms.serial, heldSerial) + 1
  const joined = Object.fromEntries(Object.keys(group.joined).map((guid) => [guid, serial]))
  return { ...group, isUnsure: false, terms: { ...group.terms, serial }, agreed: 0, leaseSince: serial, joined }
}

/** On an operator's word that nobody was promoted. The lease may have changed, so its end proves nothing yet. */
export function confirmed(group: Group, now: number): Group {
  return { ...rebased(group, Math.ceil(now / SECOND)), agreed: group.agreed, joined: group.joined }
}

export function membersOf({ active, standbys, servers }: Group): string[] {
  return [...(active ? [active] : []), ...Object.values(standbys), ...Object.values(servers)]
}

export function numberOf(slots: Record<string, string>, guid: string): string | undefined {
  return Object.keys(slots).find((number) => slots[number] === guid)
}

export function without<Value>(slots: Record<string, Value>, guid: string): Record<string, Value> {
  return Object.fromEntries(Object.entries(slots).filter(([key, value]) => key !== guid && value !== guid))
}

/** The group after its candidate has become the active instance. */
export function promoted(group: Group, candidate: string): Group {
  const { active, epoch, frozen, standbys, urls } = group
  const old = active ? [active] : []
  return withCurrentTerms({
    ...group,
    ...{ epoch: epoch + 1, active: candidate, standbys: without(standbys, candidate), frozen: [...frozen, ...old] },
    ...{ urls: without(urls, active ?? ''), agreed: 0, operation: null },
    reports: without(group.reports, candidate),
    exportFailure: null,
  })
}

export function termsOf(group: Group, guid: string): LeaseTerms | undefined {
  const isFrozen = group.frozen.includes(guid)
  if (isFrozen) return { epoch: 0, serial: 0, leaseMs: null, standbys: [], isFrozen, isHidden: false }
  if (group.active !== guid) return undefined
  const { terms, epoch, operation, isUnsure } = group
  return { ...terms, epoch, isFrozen, isHidden: Boolean(operation?.isHiding), ...(isUnsure && { isUnsure }) }
}

/** The parameters by which a member knows its peers. The master sets them, since the root's computer may be lost. */
export function wiringOf(group: Group, guid: string): TextMap {
  const { active, standbys, servers, urls } = group
  const urlOf = (member: string | null | undefined): string => urls[member ?? ''] ?? ''
  const epoch = { 'resilient-epoch': String(group.epoch) }
  if (guid === active) return { ...epoch, [MEMBER_KEYS.pbs]: Object.values(servers).map(urlOf).join(' ').trim() }
  const [asStandby, asServer] = [numberOf(standbys, guid), numberOf(servers, guid)]
  const ofExport = { [MEMBER_KEYS.export]: urlOf(active) }
  if (asServer) return { ...ofExport, [MEMBER_KEYS.import]: urlOf(standbys[asServer]) }
  if (!asStandby) return {}
  return {
    ...epoch,
    ...ofExport,
    [MEMBER_KEYS.pbs]: urlOf(servers[asStandby]),
    'resilient-aborted': `${group.aborted}`,
  }
}

export function groupView(group: Group): GroupView {
  const { name, epoch, active, frozen, servers, policy, isPaused, operation, decisions } = group
  const automatic = isPaused ? 'paused' : 'automatic'
  return {
    name,
    epoch,
    active,
    standbys: Object.entries(group.standbys).map(([number, guid]) => ({ guid, pbs: servers[number] ?? null })),
    frozen,
    maxBackupAgeMs: policy.maxAgeMs,
    failover: policy.isAutomatic ? automatic : 'manual',
    underWay: operation?.kind ?? null,
    isUnsure: group.isUnsure,
    isProtected: isProtected(group),
    backupWarnings: backupWarningsOf(group),
    warnings: risksOf(group).map(({ summary, detail }) => `It ${summary}. ${detail}`),
    decisions,
  }
}
