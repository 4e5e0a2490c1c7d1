import type { InstallerContext, ReleaseInstaller } from '../releases/installer.ts'
import type { Supervisor } from '../supervisor/supervisor.ts'

/** What all the partitions of a node share. */
export interface NodeContext extends InstallerContext {
  masterUrl: string
  caFile: string
  /** Whether each instance gets a system user of its own. */
  isolated: boolean
  releases: ReleaseInstaller
  supervisor: Supervisor
}
