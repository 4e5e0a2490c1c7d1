// Runs before any npm package is there, so it is plain JavaScript on Node's own modules.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { accessSync, constants } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { digestOf, progress, run, SetupError, unlessCurrent } from './steps.js'
import { COMPILERS, installPackages, installRuntimePrograms, missingPackages } from './system-packages.js'
import { installTestPeers } from './test-peers.js'

function requireSupportedSystem() {
  const [major = 0, minor = 0] = process.versions.node.split('.').map(Number)
  if (major < 20 || (major === 20 && minor < 19)) {
    throw new SetupError(`This is Node.js ${process.versions.node}. Install 20.19 or later, then try again.`)
  }
  if (process.platform !== 'linux') throw new SetupError('slapstack runs on Linux only.')
}

function requireWritableCheckout() {
  try {
    accessSync('.', constants.W_OK)
  } catch {
    throw new SetupError(`The folder ${process.cwd()} is not writable. Clone slapstack into a folder of your own.`)
  }
}

function installNpmPackages() {
  requireWritableCheckout()
  progress('Installing npm packages. Where SQLite has to be compiled, this takes about two minutes')
  const install = () => run('npm', 'ci', '--include=dev', '--loglevel=error')
  if (install()) return
  // With no prebuilt addon to download, npm needs a compiler.
  const compilers = missingPackages(COMPILERS)
  installPackages(compilers)
  if (compilers.length === 0 || !install())
    throw new SetupError('"npm ci" failed. Mend the error above, then try again.')
}

async function build() {
  const id = digestOf(['package.json', 'package-lock.json', 'packages', 'services', 'software', 'scripts'])
  await unlessCurrent('dist/stamp', id, async () => {
    requireWritableCheckout()
    progress('Building')
    await (await import('./build.js')).buildProgram(id)
  })
}

/** Compiling SQLite keeps one core busy, so another process installs the test peers meanwhile. */
async function installTestPeersAside() {
  installPackages(missingPackages(COMPILERS))
  const [status] = await once(
    spawn(process.execPath, ['scripts/setup.js', '--peers-only'], { stdio: 'inherit' }),
    'exit',
  )
  if (status !== 0) throw new SetupError('The test peers are not installed.')
}

/** npm asks for the build alone, once it has installed the packages: before it packs, and for a git URL. */
async function setUp() {
  requireSupportedSystem()
  process.chdir(fileURLToPath(new URL('..', import.meta.url)))
  if (process.argv.includes('--build-only')) return build()
  if (process.argv.includes('--peers-only')) return installTestPeers()
  installRuntimePrograms()
  if (process.argv.includes('--system-only')) return
  await Promise.all([
    process.argv.includes('--test-peers') && installTestPeersAside(),
    unlessCurrent('node_modules/.slapstack-stamp', digestOf(['package-lock.json']), installNpmPackages).then(build),
  ])
}

try {
  await setUp()
} catch (error) {
  if (!(error instanceof SetupError)) throw error
  progress(error.message)
  process.exit(1)
}
