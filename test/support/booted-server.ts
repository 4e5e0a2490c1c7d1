import { once } from 'node:events'
import { appendFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { removeCgroup } from '#services/node/sandbox/cgroup-tree'
import { MachineShell } from './machine-shell.ts'
import { SERVER_NAME } from './network.ts'
import { offerPrebuiltAddon, pack } from './package.ts'
import { checkout, eventually, launch, output, run } from './processes.ts'
import { scratch } from './scratch.ts'

const LOGIN_ENVIRONMENT = ['HOME=/root', 'LC_ALL=C.UTF-8', 'PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin']

/** Returns the root folder that scripts/server-systems.js has made. */
export function systemFolder(name) {
  const folder = join(checkout, '.cache', 'systems', name)
  if (existsSync(`${folder}.stamp`)) return folder
  throw new Error(`${folder} is missing. "node scripts/server-systems.js ${name}" makes it.`)
}

/** Installs the package as the guide says, into a folder that is laid over each server's root. */
export async function installPackage(t) {
  const folder = scratch(t, 'slapstack-package-')
  const layer = join(folder, 'layer')
  const { tarball } = await pack(folder)
  const env = { ...process.env, ...(await offerPrebuiltAddon(folder)) }
  await output('npm', ['install', '--global', '--prefix', join(layer, 'usr', 'local'), tarball], { cwd: folder, env })
  return layer
}

/** Returns the folders of this process's cgroups in the hierarchies that systemd organises. */
function ownSystemdCgroups() {
  const own = readFileSync('/proc/self/cgroup', 'utf8')
  const unified = existsSync('/sys/fs/cgroup/unified') ? '/sys/fs/cgroup/unified' : '/sys/fs/cgroup'
  const [, named] = /^\d+:name=systemd:(.*)$/m.exec(own) ?? []
  return [join(unified, /^0::(.*)$/m.exec(own)[1]), ...(named ? [join('/sys/fs/cgroup/systemd', named)] : [])]
}

/** A rented server: a whole system with systemd and sshd, which runs in a host of the test's internet. */
export class BootedServer extends MachineShell {
  /** `layers` are the read-only folders of its root, with the system last. */
  static async create(t, { name, host, layers, masterAddress }) {
    const folder = scratch(t, 'slapstack-server-')
    const [root, upper, work] = ['root', 'upper', 'work'].map((part) => join(folder, part))
    for (const path of [root, upper, work]) mkdirSync(path)
    await output('mount', [
      '-t',
      'overlay',
      '-o',
      `lowerdir=${layers.join(':')},upperdir=${upper},workdir=${work}`,
      name,
      root,
    ])
    const cgroups = ownSystemdCgroups().map((own) => join(own, `slapstack-test-${process.pid}-${name}`))
    const server = Object.assign(new BootedServer(), { name, host, root, cgroups })
    t.teardown(() => server.pullPlug().then(() => output('umount', ['--lazy', root])))
    writeFileSync(join(root, 'etc', 'hostname'), `${name}\n`)
    writeFileSync(join(root, 'etc', 'machine-id'), '')
    writeFileSync(join(root, 'etc', 'resolv.conf'), '')
    // As in many cloud images, a machine's own name leads to loopback.
    const ownName = host.ipv4 === masterAddress ? '127.0.1.1' : masterAddress
    appendFileSync(join(root, 'etc', 'hosts'), `127.0.0.1 localhost ${name}\n${ownName} ${SERVER_NAME}\n`)
    // The packages were downloaded in advance, and apt must neither wait for a mirror nor forget its lists.
    writeFileSync(
      join(root, 'etc', 'apt', 'apt.conf.d', 'offline'),
      'Acquire::Retries "0";\nAPT::Get::List-Cleanup "0";\n',
    )
    return server.boot()
  }

  async boot() {
    for (const cgroup of this.cgroups) mkdirSync(cgroup)
    const enter = this.cgroups.map((cgroup) => `echo $$ >${cgroup}/cgroup.procs`).join('; ')
    const options = [
      `--directory=${this.root}`,
      `--machine=${this.name}`,
      `--network-namespace-path=/proc/${this.host.namespace.pid}/ns/net`,
      '--boot',
      '--capability=CAP_NET_ADMIN',
      '--quiet',
      '--register=no',
      '--keep-unit',
      '--resolv-conf=off',
      '--link-journal=no',
      '--console=passive',
    ]
    const env = { SYSTEMD_NSPAWN_UNIFIED_HIERARCHY: '1', SYSTEMD_NSPAWN_API_VFS_WRITABLE: 'network' }
    this.nspawn = launch('sh', ['-ec', `${enter}; exec systemd-nspawn "$@"`, 'sh', ...options], {
      env,
      stdio: ['ignore', 'ignore', 'inherit'],
    })
    this.ended = once(this.nspawn, 'exit')
    await eventually(async () => {
      this.init = Number(readFileSync(`/proc/${this.nspawn.pid}/task/${this.nspawn.pid}/children`, 'utf8'))
      const { stdout } = await run('nsenter', this.inside('systemctl', 'is-system-running'))
      return readFileSync(`/proc/${this.init}/comm`, 'utf8') === 'systemd\n' && /^(running|degraded)/.test(stdout)
    }, 120_000)
    return this
  }

  /** Ends every process at once. */
  pullPlug() {
    return this.end('SIGKILL')
  }

  /** Has systemd stop its units, as "poweroff" does. This is the signal SIGRTMIN+4. */
  shutDown() {
    return this.end(38)
  }

  async end(signal) {
    if (!this.nspawn) return
    if (this.nspawn.exitCode === null) process.kill(this.init || this.nspawn.pid, signal)
    await this.ended
    this.nspawn = undefined
    for (const cgroup of this.cgroups) await eventually(() => removeCgroup(cgroup).then(() => !existsSync(cgroup)))
  }

  /** Boots the machine again. With a number, it gets another public address. */
  async switchOn(number) {
    await this.host.plugIn(number)
    return this.boot()
  }

  inside(...command) {
    return [`--target=${this.init}`, '--all', 'env', '--ignore-environment', ...LOGIN_ENVIRONMENT, ...command]
  }

  commandFor(script) {
    return ['nsenter', ...this.inside('bash', '-ec', `cd; ${script}`)]
  }
}
