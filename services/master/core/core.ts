import type { X509Certificate } from 'node:crypto'
import type { Failover } from '../failover/failover.ts'
import type { BackupRelay } from './backups.ts'
import type { Issuer } from './issuer.ts'
import type { LogRelay } from './logs.ts'
import type { Store } from './store.ts'
import type { Dispatch } from './work.ts'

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
