import type { InstallerContext, ReleaseInstaller } from '../releases/installer.ts'
import type { SandboxHost } from '../sandbox/host.ts'
import type { Supervisor } from '../supervisor/supervisor.ts'

/** What all the partitions of a node share. */
export interface NodeContext extends InstallerContext {
  masterUrl: string
  caFile: string
  sandboxHost: SandboxHost
  releases: ReleaseInstaller
  supervisor: Supervisor
}
