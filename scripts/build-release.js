// Builds a released commit from git's history, for the compatibility tests, and prints the path of its command.
import { spawnSync } from 'node:child_process'
import { cpSync, mkdirSync, readFileSync, renameSync, rmSync, symlinkSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { CommandError, digestOf, log, progress, run, SetupError, unlessCurrent } from './steps.js'

const SQLITE = 'node_modules/better-sqlite3'
const SQLITE_ADDON = join(SQLITE, 'build', 'Release', 'better_sqlite3.node')

const [commit = ''] = process.argv.slice(2)
const folder = resolve('.cache', 'released', commit)
const source = join(folder, 'source')

/** @type {(program: string, ...parameters: string[]) => void} */
function mustRun(program, ...parameters) {
  if (!run(program, ...parameters)) throw new CommandError(`Could not build ${commit}. Mend the error above.`)
}

function requireHistory() {
  if (spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`]).status === 0) return
  const { stdout } = spawnSync('git', ['rev-parse', '--is-shallow-repository'], { encoding: 'utf8' })
  throw new SetupError(
    stdout?.trim() === 'true'
      ? `This clone is shallow, and lacks the released commit ${commit}. Run "git fetch --unshallow", then try again.`
      : `git finds no commit ${commit} here. Run the compatibility tests in a clone with the whole history.`,
  )
}

/**
 * @param {string} checkout
 * @returns {Map<string, string>} The version of each package, by its path.
 */
function lockedVersions(checkout) {
  /** @type {{ packages: Record<string, { version: string }> }} */
  const { packages } = JSON.parse(readFileSync(join(checkout, 'package-lock.json'), 'utf8'))
  const installed = Object.entries(packages).filter(([path]) => path !== '')
  return new Map(installed.map(([path, { version }]) => [path, version]))
}

/**
 * Compiling SQLite takes minutes, so the packages of the present checkout are reused where their versions are the same.
 */
function providePackages() {
  const wanted = lockedVersions(source)
  const present = lockedVersions('.')
  if ([...wanted].every(([path, version]) => present.get(path) === version)) {
    symlinkSync(resolve('node_modules'), join(source, 'node_modules'))
    return
  }
  mustRun('npm', 'ci', '--prefix', source, '--include=dev', '--ignore-scripts', '--loglevel=error')
  if (wanted.get(SQLITE) === present.get(SQLITE)) cpSync(SQLITE_ADDON, join(source, SQLITE_ADDON))
  else mustRun('npm', 'rebuild', '--prefix', source, 'better-sqlite3')
}

function build() {
  requireHistory()
  progress(`Building the released commit ${commit}`)
  rmSync(folder, { recursive: true, force: true })
  mkdirSync(source, { recursive: true })
  log.preferredPath = join(folder, 'build.log')
  const archive = join(source, 'source.tar')
  mustRun('git', 'archive', '--output', archive, commit)
  mustRun('tar', '--extract', '--no-same-owner', '--file', archive, '--directory', source)
  providePackages()
  // This is the commit's own build, and installs nothing on the machine.
  mustRun(process.execPath, join(source, 'scripts', 'setup.js'), '--prepare')
  renameSync(join(source, 'dist'), join(folder, 'dist'))
  rmSync(source, { recursive: true })
}

try {
  if (!/^[0-9a-f]{40}$/.test(commit)) throw new SetupError(`"${commit}" is not the full hash of a commit.`)
  // The digest of no files still differs between versions of Node.js, which need different addons.
  await unlessCurrent(join(folder, 'stamp'), digestOf([]), build)
  console.log(join(folder, 'dist', 'slapstack.js'))
} catch (error) {
  if (!(error instanceof SetupError)) throw error
  progress(error.message)
  process.exit(1)
}
