// Makes a base image without a registry: Debian, this Node.js, the system packages and a warm npm cache.
import { cpSync, rmSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { makeSystem, mustRun } from './debootstrap.js'
import { digestOf, log, progress, unlessCurrent } from './steps.js'
import { COMPILERS, installPackages, missingPackages, OPTIONAL_PROGRAMS, RUNTIME_PROGRAMS } from './system-packages.js'

const FOLDER = resolve('.cache', 'compose')
const ROOT = join(FOLDER, 'base')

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
const system = digestOf(['scripts/system-packages.js', 'scripts/debootstrap.js'])
const packages = [RUNTIME_PROGRAMS, OPTIONAL_PROGRAMS, COMPILERS].flatMap(Object.values)
await unlessCurrent(join(FOLDER, 'system-stamp'), system, () => makeSystem('debian-12', ROOT, packages))
await unlessCurrent(join(FOLDER, 'npm-stamp'), system + digestOf(['package-lock.json']), warmNpmCache)
