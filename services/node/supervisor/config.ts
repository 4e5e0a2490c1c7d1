import { join } from 'node:path'
import { quote } from 'shlex'
import type { Executable } from '#types/profile-run'
import type { Sandbox } from '../sandbox/sandbox.ts'
import type { NodeLayout } from '../state/layout.ts'
import { statusFile } from './keeper-status.ts'

export const SOCKET_NAME = 'supervisor.sock'

// A socket's path can have only 107 bytes. The path through /proc is short however deep the node's folder lies.
export const MAIN_CONFIG = `[unix_http_server]
file = /proc/self/cwd/${SOCKET_NAME}

[supervisord]
nodaemon = true
silent = true
logfile = %(here)s/supervisord.log
logfile_maxbytes = 1MB
logfile_backups = 1
pidfile = %(here)s/supervisord.pid
childlogdir = %(here)s

[rpcinterface:supervisor]
supervisor.rpcinterface_factory = supervisor.rpcinterface:make_main_rpcinterface

[include]
files = programs/*.conf
`

export function programName(partition: string, { folder, name }: Executable): string {
  return `${partition}.${folder}.${name}`
}

export function executablePath(layout: NodeLayout, partition: string, { folder, name }: Executable): string {
  return join(layout.partition(partition), 'etc', folder, name)
}

/** Logs lie outside the partition, since supervisord opens them with the agent's rights. */
export function logFile(layout: NodeLayout, partition: string, { folder, name }: Executable): string {
  return join(layout.logs(partition), `${folder}.${name}.log`)
}

/** Returns supervisord's section for an executable. supervisord runs a keeper, and the keeper runs the executable. */
export function programConfig(layout: NodeLayout, partition: string, sandbox: Sandbox, executable: Executable): string {
  const home = layout.partition(partition)
  const name = programName(partition, executable)
  const kind = executable.folder === 'run' ? 'script' : 'service'
  // The keeper has the agent's rights, so it stays out of the partition and of its limits.
  const asPartition = sandbox.command('service', ['/bin/sh', '-c', 'cd && exec "$EXECUTABLE"'])
  const command = [layout.path('bin', 'keeper'), statusFile(layout, name), kind, ...asPartition]
  // The digest makes supervisord see a changed file as a changed program. The keeper ends its service within 70 s.
  return `[program:${name}]
command = ${command.map(quote).join(' ')}
directory = /
environment = HOME="${home}",EXECUTABLE="${executablePath(layout, partition, executable)}",EXECUTABLE_DIGEST="${executable.digest}"
autorestart = ${kind === 'service'}
startsecs = 0
stopwaitsecs = 90
redirect_stderr = true
stdout_logfile = ${logFile(layout, partition, executable)}
stdout_logfile_maxbytes = 5MB
stdout_logfile_backups = 1
`
}
