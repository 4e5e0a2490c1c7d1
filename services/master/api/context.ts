import type { X509Certificate } from 'node:crypto'
import type { BackupRelay } from '../backups/relay.ts'
import type { LogRelay } from '../computers/logs.ts'
import type { Dispatch } from '../computers/work.ts'
import type { Issuer } from '../credentials/issuer.ts'
import type { Failover } from '../failover/coordinator.ts'
import type { Store } from '../store/store.ts'

/** What the doors of the master call. */
export interface Core {
  store: Store
  dispatch: Dispatch
  logs: LogRelay
  issuer: Issuer
  backups: BackupRelay
  failover: Failover
  /** The one that it advertises. */
  url: string
  localConsoleUrl: string | null
  authorities(): X509Certificate[]
}
