import { join } from 'node:path'
import { quote } from 'shlex'
import type { Owner } from '#runtime/files'
import { asUser } from '#runtime/programs'
import type { Executable } from '#types/profile-run'
import type { Layout } from './layout.ts'

export const SOCKET_NAME = 'supervisor.sock'

// A socket's path holds 107 bytes. This one is short however deep the node's folder lies.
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

export function executablePath(layout: Layout, partition: string, { folder, name }: Executable): string {
  return join(layout.partition(partition), 'etc', folder, name)
}

/** Logs lie outside the partition, since supervisord opens them with the agent's rights. */
export function logFile(layout: Layout, partition: string, { folder, name }: Executable): string {
  return join(layout.logs(partition), `${folder}.${name}.log`)
}

export function programConfig(
  layout: Layout,
  partition: string,
  user: Owner | undefined,
  executable: Executable,
): string {
  const home = layout.partition(partition)
  const command = asUser(user, [executablePath(layout, partition, executable)])
  const mayExit = executable.folder === 'run'
  // The digest makes supervisord see a changed file as a changed program.
  return `[program:${programName(partition, executable)}]
command = ${command.map(quote).join(' ')}
directory = ${home}
environment = HOME="${home}",EXECUTABLE_DIGEST="${executable.digest}"
autorestart = ${!mayExit}
startsecs = ${mayExit ? 0 : 1}
startretries = ${mayExit ? 0 : 1_000_000}
stopasgroup = true
stopwaitsecs = 60
redirect_stderr = true
stdout_logfile = ${logFile(layout, partition, executable)}
stdout_logfile_maxbytes = 5MB
stdout_logfile_backups = 1
`
}
