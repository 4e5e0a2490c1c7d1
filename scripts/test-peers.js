import { spawnSync } from 'node:child_process'
import { copyFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { digestOf, progress, run, SetupError, unlessCurrent } from './steps.js'
import { COMPILERS, installPackages, missingPackages } from './system-packages.js'

const ENVIRONMENT = join('.cache', 'peers')
const REQUIREMENTS = 'test/peers.txt'
const BACKPORT = 'resources_of_modules'
const BACKPORT_FILE = `test/support/${BACKPORT}.py`
// One of the stock client's dependencies is compiled, and needs Python's headers.
const CAN_BUILD = 'import ensurepip, os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")'

/** A .pth file has every Python of the environment load it, so the stock code stays as it is. */
function installBackport() {
  const where = 'import sysconfig; print(sysconfig.get_path("purelib"))'
  const folder = spawnSync(join(ENVIRONMENT, 'bin', 'python'), ['-c', where], { encoding: 'utf8' }).stdout.trim()
  copyFileSync(BACKPORT_FILE, join(folder, `${BACKPORT}.py`))
  writeFileSync(join(folder, `${BACKPORT}.pth`), `import ${BACKPORT}\n`)
}

/** Installs the stock Python clients, which the tests run against slapstack. */
export async function installTestPeers() {
  installPackages(missingPackages({ faketime: 'faketime', wrk: 'wrk' }))
  await unlessCurrent(join(ENVIRONMENT, 'stamp'), `${digestOf([REQUIREMENTS, BACKPORT_FILE])} ${process.cwd()}`, () => {
    const pythonIsComplete = spawnSync('python3', ['-c', CAN_BUILD]).status === 0
    installPackages([...missingPackages(COMPILERS), ...(pythonIsComplete ? [] : ['python3-venv', 'python3-dev'])])
    progress('Installing the stock SlapOS clients from PyPI, for the tests')
    const installed =
      run('python3', '-m', 'venv', '--clear', ENVIRONMENT) &&
      run(join(ENVIRONMENT, 'bin', 'pip'), 'install', '--quiet', '--requirement', REQUIREMENTS)
    if (!installed) throw new SetupError(`Could not install ${REQUIREMENTS}. Mend the error above, then try again.`)
    installBackport()
  })
}
