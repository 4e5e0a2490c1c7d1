import type { FileOwner } from './files.ts'
import type { CommandLine } from './programs.ts'

export function asUser(user: FileOwner | undefined, command: CommandLine): CommandLine {
  if (!user) return command
  return ['setpriv', `--reuid=${user.uid}`, `--regid=${user.gid}`, '--clear-groups', '--no-new-privs', '--', ...command]
}

export function isRoot(): boolean {
  return process.getuid?.() === 0
}
