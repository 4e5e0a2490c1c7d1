import type { Logger } from '#runtime/log'
import type { GroupCommit } from '#runtime/storage/group-commit'
import type { Authority } from './authority.ts'
import type { CaDatabase, CaTables } from './database.ts'
import type { Revocations } from './revocations.ts'

/** What the certificates and the signing requests of one realm depend on. */
export interface RealmContext {
  db: CaDatabase
  commits: GroupCommit<CaTables>
  authority: Authority
  revocations: Revocations
  /** The CA's plain URL, under which certificates name their CRL. */
  url: string
  log: Logger
  /** This is called once a certificate or a revocation is stored. */
  onChange(): void
}
