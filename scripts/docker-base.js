// Makes a base image without a registry: Debian, this Node.js, the system packages and a warm npm cache.
import { cpSync, mkdirSync, realpathSync, rmSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { CommandError, digestOf, log, progress, run, unlessCurrent } from './steps.js'
import {
  COMPILERS,
  installPackages,
  locate,
  missingPackages,
  OPTIONAL_PROGRAMS,
  RUNTIME_PROGRAMS,
} from './system-packages.js'

const FOLDER = resolve('.cache', 'compose')
const ROOT = join(FOLDER, 'base')

/** @type {(program: string, ...parameters: string[]) => void} */
function mustRun(program, ...parameters) {
  if (!run(program, ...parameters)) throw new CommandError(`${program} failed. Mend the error above, then try again.`)
}

function makeSystem() {
  progress('Making a Debian 12 with debootstrap')
  rmSync(ROOT, { recursive: true, force: true })
  mkdirSync(ROOT, { recursive: true })
  mustRun('debootstrap', '--variant=minbase', 'bookworm', ROOT)
  cpSync('scripts/install-packages.sh', join(ROOT, 'tmp', 'install-packages.sh'))
  const packages = [RUNTIME_PROGRAMS, OPTIONAL_PROGRAMS, COMPILERS].flatMap(Object.values)
  const inside = ['unshare', '--pid', '--fork', `--root=${ROOT}`, '--mount-proc']
  mustRun('env', ...inside, 'sh', '/tmp/install-packages.sh', ...packages)

  const node = realpathSync(process.execPath)
  const local = join(ROOT, 'usr', 'local')
  cpSync(node, join(local, 'bin', 'node'))
  cpSync(join(dirname(node), '..', 'include', 'node'), join(local, 'include', 'node'), { recursive: true })
  mustRun('cp', '-aL', join(realpathSync(locate('npm') ?? 'npm'), '..', '..'), join(local, 'lib', 'npm'))
  mustRun('ln', '-s', '../lib/npm/bin/npm-cli.js', join(local, 'bin', 'npm'))
}

function warmNpmCache() {
  progress('Filling the cache of npm')
  const project = join(FOLDER, 'project')
  for (const file of ['package.json', 'package-lock.json']) cpSync(file, join(project, file))
  mustRun('npm', 'ci', '--prefix', project, '--ignore-scripts', '--cache', join(ROOT, 'root', '.npm'))
  rmSync(project, { recursive: true })
}

log.preferredPath = join(FOLDER, 'setup.log')
installPackages(
  missingPackages({ debootstrap: 'debootstrap', dockerd: 'docker.io', 'docker-compose': 'docker-compose' }),
)
const system = digestOf(['scripts/system-packages.js', 'scripts/docker-base.js'])
await unlessCurrent(join(FOLDER, 'system-stamp'), system, makeSystem)
await unlessCurrent(join(FOLDER, 'npm-stamp'), system + digestOf(['package-lock.json']), warmNpmCache)
