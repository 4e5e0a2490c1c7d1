import type { Generated, Kysely } from 'kysely'
import type { SupplyState } from '#types/computer'
import type { CredentialKind } from '#types/identity'
import type { State, Status } from '#types/service'

export type Flag = 0 | 1

/** The small columns of an instance. A service is a tree of them; its root has no parent, and stands for the tree. */
export interface Instance {
  guid: string
  /** Orders instances by age. */
  number: number
  root: string
  parent: string | null
  owner: string
  title: string
  release: string
  type: string
  shared: Flag
  state: State
  /** Whether it hosts the shared instances of other users. */
  open: Flag
  /** Whether its parent still asks for it. */
  requested: Flag
  /** Where it runs. A shared instance has its host's place. */
  computer: string | null
  partition: string | null
  host: string | null
  /** The id of the replica group that it belongs to, or did. */
  replica_group: string | null
  /** What it adds to its owner's usage. */
  bytes: number
  /** Rises whenever the instance must be deployed again. SlapOS calls it the timestamp. */
  revision: number
  /** The revision that `status` and `message` speak of. */
  reported_revision: number | null
  reported_at: number | null
  status: Status
  /** Taken from what it publishes, for searches: its `domain`, and when its certificate expires. */
  domain: string | null
  expires_at: number | null
  message: string
  /** JSON with sorted keys, so that equal values are equal text. So are `connection` and `parameters`. */
  sla: string
}

export interface InstanceRow extends Instance {
  /** Its first revision. It tells it from an instance to which another master has given the same guid. */
  born: number
  /** Of a shared instance: what its host calls its last answer. */
  answer_tag: string | null
  /** Of a shared instance: the title of the service from which it takes its url. */
  follows: string | null
  connection: string
  parameters: string
}

export interface UserRow {
  id: string
  name: string
  role: 'admin' | 'user'
  instances: number
  shared: number
  bytes: number
  max_instances: number | null
  max_shared: number | null
  max_bytes: number | null
}

export interface ComputerRow {
  id: string
  number: number
  title: string
  open: Flag
  network: string | null
  labels: string
  /** The count of its free partitions, kept here so that an index finds the emptiest computer. */
  free: number
  heard_at: number | null
  silent_at: number
  /** In ms, ahead of the master. */
  clock_skew: number | null
  /** The newest revision that a stock node has fetched. Its reports do not say which one they speak of. */
  fetched_revision: number | null
}

export interface PartitionRow {
  computer: string
  id: string
  position: number
  instance: string | null
  /** The guid of an instance that its computer holds there, and that this master does not know. */
  stranger: string | null
  /** Whether its computer no longer holds what its instance had stored there. */
  lost: Flag
  /** A busy partition that its computer no longer declares goes away with its instance. */
  listed: Flag
  address: string | null
  directory: string | null
  /** Each between two line feeds. Null if it declares none. */
  capabilities: string | null
  /** JSON: an array of `Link`. */
  links: string
}

export interface SupplyRow {
  computer: string
  release: string
  state: SupplyState
  revision: number
  status: Status
  message: string
  reported_at: number | null
}

export interface CredentialRow {
  id: string
  number: number
  kind: CredentialKind
  /** The SHA-256 of a token, or of a certificate's public key. */
  hash: string
  holder: string | null
  name: string
  created_at: number
  expires_at: number | null
  /** Stock clients cannot renew a certificate, so each use moves their expiry on. */
  sliding: Flag
  /** Of a login link or a session: the credential that it came from, and ends with. */
  parent: string | null
  /** JSON: the key and certificate that a stock node fetches for an instance, again and again. */
  key_pair: string | null
}

export interface EventRow {
  id: number
  at: number
  /** Whether somebody asked for it, as against the cluster reporting on its work. */
  audited: Flag
  /** The user who may see it, besides the administrators. */
  owner: string | null
  actor: string
  action: string
  subject: string
  title: string
  detail: string
}

export interface GroupRow extends LeaseCounters {
  id: string
  root: string
  /** JSON: a `Group`. The columns below repeat what is searched for. */
  state: string
  lease_ms: number | null
  operation: number | null
  /** Whether it has either. */
  watched: Flag
  unsure: Flag
  /** Whether it has any warning. */
  at_risk: Flag
  /** The guid of an active instance that has not exported in this epoch yet. */
  first_export: string | null
}

/** What is left of a destroyed service while its PBSes keep their archives. */
export interface DestroyedServiceRow {
  /** That of its root. */
  guid: string
  owner: string
  title: string
  destroyed_at: number
  /** JSON: an array of `BackupGroup`. */
  groups: string
  /** JSON: its release, type, parameters and SLA, for a clone. */
  request: string
}

export interface MasterTables {
  counters: { name: string; value: number }
  users: UserRow
  credentials: CredentialRow
  computers: ComputerRow
  partitions: Omit<PartitionRow, 'lost'> & { lost: Generated<Flag> }
  supplies: SupplyRow
  /** JSON: the `ReleaseSchemas` that an agent last reported. */
  releases: { url: string; schemas: string }
  instances: InstanceRow
  groups: GroupRow
  events: EventRow
  destroyed_services: DestroyedServiceRow
}

export type MasterDatabase = Kysely<MasterTables>

export function flag(value: unknown): Flag {
  return value ? 1 : 0
}

/** A group's counts in the database. Replicas share no clock, so they store that something happened, and not when. */
export interface LeaseCounters {
  grants: number
  /** The grants to a holder that said it was serving. */
  servings: number
  /** The signs of life of the master that carries out an operation. */
  beats: number
}
