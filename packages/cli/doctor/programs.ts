import { runProgram } from '#runtime/system/programs'
import { SECOND } from '#runtime/time'
import { locate, NODE_PROGRAMS, OPTIONAL_PROGRAMS, RUNTIME_PROGRAMS } from '../../../scripts/system-packages.js'
import type { Diagnostic } from './diagnostic.ts'

interface VersionCheck {
  /** This command prints the version, if the program itself cannot. */
  command?: [string, ...string[]]
  /** The program itself prints its version with this flag. By default it is --version. */
  flag?: string
  /** This is the oldest version that slapstack is tested with. */
  oldest: string
  /** This clause says what can go wrong with an older version. */
  risk?: string
}

const VERSION_CHECKS: Record<string, VersionCheck> = {
  caddy: { command: ['caddy', 'version'], oldest: '2.6' },
  curl: { oldest: '7.88' },
  haproxy: { flag: '-v', oldest: '2.4' },
  'mariadb-install-db': { command: ['mariadb', '--version'], oldest: '10.11' },
  node: { command: [process.execPath, '--version'], oldest: '20.19' },
  openssl: { command: ['openssl', 'version'], oldest: '3.0' },
  postgres: { oldest: '15' },
  python3: { oldest: '3.11' },
  rsync: { oldest: '3.5', risk: 'with which a member of a resilient tree could read outside a backup' },
  setpriv: { oldest: '2.38' },
  supervisord: { oldest: '4.2' },
  traffic_server: { oldest: '9.2' },
  zstd: { oldest: '1.5' },
}

/** Says what is lost without each optional program. */
const EFFECT_IF_MISSING: Record<string, string> = {
  haproxy: 'links do not work on this machine',
  traffic_server: 'frontends on this machine do not cache',
}

async function checkProgram(name: string, debianPackage: string): Promise<Diagnostic> {
  const about = { topic: 'program', name } as const
  const install = `Run "slapstack setup", or install the package ${debianPackage}.`
  const path = locate(name)
  if (!path && name in EFFECT_IF_MISSING) {
    const remedy = `Install the package ${debianPackage}, if your system has it and you need that.`
    return { ...about, status: 'warning', found: `It is not installed, so ${EFFECT_IF_MISSING[name]}.`, remedy }
  }
  if (!path) return { ...about, status: 'error', found: 'It is not installed.', remedy: install }
  const versionCheck = VERSION_CHECKS[name]
  if (!versionCheck) return { ...about, status: 'ok', found: 'installed' }

  const {
    flag = '--version',
    command = [path, flag],
    oldest,
    risk = `and ${oldest} is the oldest that is tested`,
  } = versionCheck
  const { failure, log } = await runProgram(command, { timeoutMs: 10 * SECOND })
  // MariaDB's client names its own version first.
  const [version] = /\d+(\.\d+)+/.exec(log.replace(/.*Distrib/s, '')) ?? []
  if (failure) return { ...about, status: 'error', found: `${command.join(' ')} ${failure}.`, remedy: install }
  if (!version || version.localeCompare(oldest, 'en', { numeric: true }) >= 0) {
    return { ...about, status: 'ok', found: version ?? 'installed' }
  }
  return {
    ...about,
    status: 'warning',
    found: `${version}, ${risk}.`,
    remedy: `Upgrade ${debianPackage} to ${oldest} or later.`,
  }
}

/** On a node that installs programs on demand, those that nothing has needed yet are left out. */
export function checkPrograms({ areOnDemand }: { areOnDemand: boolean }): Promise<Diagnostic[]> {
  const programs = { node: 'nodejs', ...RUNTIME_PROGRAMS, ...OPTIONAL_PROGRAMS }
  const needed = Object.entries(programs).filter(([name]) => !areOnDemand || name in NODE_PROGRAMS || locate(name))
  return Promise.all(needed.map(([name, debianPackage]) => checkProgram(name, debianPackage)))
}
