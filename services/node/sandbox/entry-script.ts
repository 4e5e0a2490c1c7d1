import { quote } from 'shlex'
import type { ProcessKind } from './cgroups.ts'
import type { BindMount } from './private-folders.ts'

/** This makes the kernel end a tenant's process before one of the machine's own, if memory runs out. */
const OOM_SCORE_ADJUSTMENT = 500

/** Before Linux 5.8, the number for "invisible" would change the machine's own /proc too. The word is refused there. */
export const MOUNT_PROC = 'mount --no-mtab -t proc -o hidepid=invisible,nosuid,nodev,noexec proc /proc'
export const UNSHARE_MOUNTS = ['unshare', '--mount', '--propagation=slave'] as const

export interface Enclosure {
  cgroups: Record<ProcessKind, string[]>
  networkNamespace: string | undefined
  /** This is undefined where the agent cannot mount. */
  mounts: BindMount[] | undefined
}

function mountCommands(mounts: readonly BindMount[]): string {
  const binds = mounts.map(({ source, target }) => `mount --no-mtab --rbind ${quote(source)} ${quote(target)}`)
  return [...binds, MOUNT_PROC, 'exec "$@"'].join('\n')
}

/**
 * Returns the script through which root starts every process of a partition. Its arguments are the kind of the process
 * and a command. Each process gets a mount namespace of its own, so that no mount outlives the processes.
 */
export function formatEntryScript({ cgroups, networkNamespace, mounts }: Enclosure): string {
  const joins = Object.entries(cgroups).map(([kind, paths]) => {
    const commands = paths.map((path) => `echo $$ >${quote(`${path}/cgroup.procs`)}`)
    return `  ${kind}) ${commands.join('; ')} ;;`
  })
  const command = [
    ...(networkNamespace ? ['nsenter', `--net=${networkNamespace}`] : []),
    ...(mounts ? [...UNSHARE_MOUNTS, 'sh', '-ec', mountCommands(mounts), 'sh'] : []),
  ]
  return `#!/bin/sh
set -e
case $1 in
${joins.join('\n')}
esac
shift
echo ${OOM_SCORE_ADJUSTMENT} >/proc/self/oom_score_adj || true
exec ${command.map(quote).join(' ')} "$@"
`
}
