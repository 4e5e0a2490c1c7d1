import type { BackupRelay } from './backups.ts'
import type { Credentials } from './credentials.ts'
import type { Store } from './store.ts'

/** What the doors of the master call. */
export interface Core {
  store: Store
  credentials: Credentials
  backups: BackupRelay
}
