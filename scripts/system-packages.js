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
  zstd: 'zstd',
}

/** All else works without these. Debian 13 has no Traffic Server. */
export const OPTIONAL_PROGRAMS = { traffic_server: 'trafficserver' }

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
  return /^[\w./+=-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`
}

/** @type {(packages: string[], optional: string[]) => string[]} */
function installer(packages, optional) {
  return [
    join(import.meta.dirname, 'install-packages.sh'),
    ...optional.map((name) => `--optional=${name}`),
    ...packages,
  ]
}

/** @type {(command: string[], mayAsk: boolean) => boolean} */
function runAsRoot(command, mayAsk) {
  return isRoot() ? run('sh', ...command) : run('sudo', ...(mayAsk ? [] : ['-n']), 'sh', ...command)
}

function isRoot() {
  return process.getuid?.() === 0
}

/**
 * @param {string[]} packages
 * @param {string[]} optional They are installed with the others, where that can be done.
 */
export function installPackages(packages, optional = []) {
  if (packages.length === 0) return
  const names = packages.join(', ')
  if (!locate('apt-get')) {
    throw new SetupError(
      `This system has no apt-get. Install these with its package manager, then try again: ${names}.`,
    )
  }
  progress(`Installing system packages: ${names}`)
  const command = installer(packages, optional)
  // sudo may ask for a password only where somebody can answer.
  if (runAsRoot(command, process.stdin.isTTY)) return
  throw new CommandError(
    `Could not install ${names}. Run this, then try again:\n\n  ${isRoot() ? '' : 'sudo '}sh ${command.map(shellWord).join(' ')}\n`,
  )
}

/** @type {(name: string) => boolean} */
function isOffered(name) {
  const { stdout } = spawnSync('apt-cache', ['policy', name], {
    encoding: 'utf8',
    env: { ...process.env, LC_ALL: 'C' },
  })
  return /Installed: \(none\)\s+Candidate: \d/.test(stdout ?? '')
}

export function installRuntimePrograms() {
  const [required, optional] = [missingPackages(RUNTIME_PROGRAMS), missingPackages(OPTIONAL_PROGRAMS)]
  installPackages(required, optional)
  // Every start comes here, so an optional package alone is worth neither a hopeless try nor a password.
  const offered = required.length === 0 ? optional.filter(isOffered) : []
  if (offered.length > 0) runAsRoot(installer([], offered), false)
  if (!locate('traffic_server'))
    progress('Traffic Server is not installed, so frontends on this machine will not cache.')
}
