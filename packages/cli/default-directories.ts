import { homedir } from 'node:os'
import { join } from 'node:path'

function dataFolder(name: string): string {
  // Root's home is closed to the partitions' users.
  if (process.getuid?.() === 0) return join('/var/lib', name)
  return join(process.env.XDG_DATA_HOME || join(homedir(), '.local', 'share'), name)
}

export function defaultClusterDirectory(): string {
  return dataFolder('slapstack')
}

export function defaultServerDirectory(): string {
  return dataFolder('slapstack-server')
}

export function defaultNodeDirectory(): string {
  return dataFolder('slapstack-node')
}
