// Makes the root folder of a Debian or an Ubuntu, for tests that need a whole system.
import { cpSync, mkdirSync, realpathSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { CommandError, progress, run } from './steps.js'
import { locate } from './system-packages.js'

/**
 * The arguments of debootstrap after the folder. Debian 12's debootstrap does not know Ubuntu 24.04 by name.
 * @type {Record<string, { suite: string, components: string, source: string[] }>}
 */
export const SYSTEMS = {
  'debian-12': { suite: 'bookworm', components: 'main', source: [] },
  'debian-13': { suite: 'trixie', components: 'main', source: [] },
  'ubuntu-24.04': {
    suite: 'noble',
    components: 'main,universe',
    source: ['http://archive.ubuntu.com/ubuntu', 'gutsy'],
  },
}

/** @type {(program: string, ...parameters: string[]) => void} */
export function mustRun(program, ...parameters) {
  if (!run(program, ...parameters)) throw new CommandError(`${program} failed. Mend the error above, then try again.`)
}

/** @type {(root: string, ...command: string[]) => void} */
export function runInside(root, ...command) {
  mustRun('unshare', '--pid', '--fork', `--root=${root}`, '--mount-proc', ...command)
}

/** @param {string} root */
function copyNode(root) {
  const node = realpathSync(process.execPath)
  const local = join(root, 'usr', 'local')
  cpSync(node, join(local, 'bin', 'node'))
  cpSync(join(dirname(node), '..', 'include', 'node'), join(local, 'include', 'node'), { recursive: true })
  mustRun('cp', '-aL', join(realpathSync(locate('npm') ?? 'npm'), '..', '..'), join(local, 'lib', 'npm'))
  mustRun('ln', '-s', '../lib/npm/bin/npm-cli.js', join(local, 'bin', 'npm'))
}

/**
 * Makes a system with these packages, and with the Node.js that runs this script.
 * @param {string} name
 * @param {string} root
 * @param {string[]} packages
 */
export function makeSystem(name, root, packages) {
  const system = SYSTEMS[name]
  if (!system) throw new CommandError(`${name} is unknown. Choose one of ${Object.keys(SYSTEMS).join(', ')}.`)
  progress(`Making ${name} with debootstrap`)
  rmSync(root, { recursive: true, force: true })
  mkdirSync(root, { recursive: true })
  const options = ['--variant=minbase', `--components=${system.components}`]
  mustRun('unshare', '--mount', 'debootstrap', ...options, system.suite, root, ...system.source)
  cpSync('scripts/install-packages.sh', join(root, 'tmp', 'install-packages.sh'))
  runInside(root, 'sh', '/tmp/install-packages.sh', ...packages)
  copyNode(root)
}
