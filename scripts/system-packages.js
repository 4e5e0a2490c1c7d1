import { spawnSync } from 'node:child_process'
import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { CommandError, progress, run, SetupError } from './steps.js'

/** The programs and libraries that slapstack runs, and the Debian package of each. */
export const RUNTIME_PROGRAMS = {
  caddy: 'caddy',
  curl: 'curl',
  ip: 'iproute2',
  'libnss_wrapper.so': 'libnss-wrapper',
  'mariadb-install-db': 'mariadb-server',
  openssl: 'openssl',
  postgres: 'postgresql',
  python3: 'python3',
  rsync: 'rsync',
  setpriv: 'util-linux',
  supervisord: 'supervisor',
  traffic_server: 'trafficserver',
  zstd: 'zstd',
}

const POSTGRESQL = '/usr/lib/postgresql'

export const COMPILERS = { 'g++': 'g++', make: 'make', python3: 'python3' }

/**
 * @param {string} program
 * @returns {string | undefined} Its path, or for a library its name, if it is installed.
 */
export function locate(program) {
  if (program.endsWith('.so')) {
    // The loader complains of a library that it cannot find.
    const { stderr } = spawnSync('true', { env: { ...process.env, LD_PRELOAD: program } })
    return stderr?.length === 0 ? program : undefined
  }
  // Debian keeps the programs of each PostgreSQL version apart.
  const versions = existsSync(POSTGRESQL) ? readdirSync(POSTGRESQL) : []
  const folders = [
    ...(process.env.PATH ?? '').split(':'),
    '/usr/sbin',
    ...versions.map((version) => join(POSTGRESQL, version, 'bin')),
  ]
  return folders.map((folder) => join(folder, program)).find((path) => existsSync(path))
}

/** @type {(programs: Record<string, string>) => string[]} */
export function missingPackages(programs) {
  return Object.entries(programs).flatMap(([program, name]) => (locate(program) ? [] : [name]))
}

/** @type {(word: string) => string} */
function shellWord(word) {
  return /^[\w./+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`
}

/** @param {string[]} packages */
export function installPackages(packages) {
  if (packages.length === 0) return
  const names = packages.join(', ')
  if (!locate('apt-get')) {
    throw new SetupError(
      `This system has no apt-get. Install these with its package manager, then try again: ${names}.`,
    )
  }
  progress(`Installing system packages: ${names}`)
  const command = [join(import.meta.dirname, 'install-packages.sh'), ...packages]
  // sudo may ask for a password only where somebody can answer.
  const sudoFlags = process.stdin.isTTY ? [] : ['-n']
  const isRoot = process.getuid?.() === 0
  if (isRoot ? run('sh', ...command) : run('sudo', ...sudoFlags, 'sh', ...command)) return
  throw new CommandError(
    `Could not install ${names}. Run this, then try again:\n\n  ${isRoot ? '' : 'sudo '}sh ${command.map(shellWord).join(' ')}\n`,
  )
}

export function installRuntimePrograms() {
  installPackages(missingPackages(RUNTIME_PROGRAMS))
}
