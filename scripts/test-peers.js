import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { digestOf, progress, run, SetupError, unlessCurrent } from './steps.js'
import { COMPILERS, installPackages, missingPackages } from './system-packages.js'

const ENVIRONMENT = join('.cache', 'peers')
const REQUIREMENTS = 'test/peers.txt'
// One of the stock client's dependencies is compiled, and needs Python's headers.
const CAN_BUILD = 'import ensurepip, os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")'

/** Installs the stock Python clients, which the tests run against slapstack. */
export async function installTestPeers() {
  installPackages(missingPackages({ openssl: 'openssl' }))
  await unlessCurrent(join(ENVIRONMENT, 'stamp'), `${digestOf([REQUIREMENTS])} ${process.cwd()}`, () => {
    const pythonIsComplete = spawnSync('python3', ['-c', CAN_BUILD]).status === 0
    installPackages([...missingPackages(COMPILERS), ...(pythonIsComplete ? [] : ['python3-venv', 'python3-dev'])])
    progress('Installing the stock SlapOS clients from PyPI, for the tests')
    const installed =
      run('python3', '-m', 'venv', '--clear', ENVIRONMENT) &&
      run(join(ENVIRONMENT, 'bin', 'pip'), 'install', '--quiet', '--requirement', REQUIREMENTS)
    if (!installed) throw new SetupError(`Could not install ${REQUIREMENTS}. Mend the error above, then try again.`)
  })
}
