import { readFileSync, readlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { eventually, ForegroundProcess, launch, output, program, run } from './processes.ts'
import { scratch } from './scratch.ts'
import { killAllIn } from './server.ts'

export const IPV4 = '10.213'
export const IPV6 = 'fd51:a957:ac0:1'
export const SERVER_NAME = 'master.test'
const sh = (script) => output('sh', ['-ec', script])

/** A network namespace on the bridge, with one address of each kind and an /etc/hosts of its own. */
export class Machine {
  constructor(home, number) {
    Object.assign(this, { number, folder: join(home, `machine${number}`), hosts: join(home, `hosts${number}`) })
    Object.assign(this, { ipv4: `${IPV4}.${number}.1`, ipv6: `${IPV6}::${number}:1` })
  }

  async plugIn(t, serverAddress) {
    const { number } = this
    this.holder = launch('unshare', ['--net', '--mount', 'cat'], { stdio: 'pipe' })
    t.teardown(() => this.switchOff().then(() => this.holder.kill()))
    const { pid } = this.holder
    await eventually(() => readlinkSync(`/proc/${pid}/exe`).endsWith('/cat'))
    await sh(
      `ip link add name port${number} type veth peer name eth0 netns ${pid}; ip link set port${number} master hub up`,
    )
    const addresses = [`addr add ${this.ipv4}/16 dev eth0`, `addr add ${this.ipv6}/64 dev eth0 nodad`]
    await this.ip(['link set lo up', 'link set eth0 up', ...addresses])
    writeFileSync(this.hosts, `${serverAddress} ${SERVER_NAME}\n`)
    await output('nsenter', this.inside('mount', '--bind', this.hosts, '/etc/hosts'))
    return this
  }

  inside(...command) {
    return [`--target=${this.holder.pid}`, '--net', '--mount', ...command]
  }

  ip(commands) {
    return output('nsenter', this.inside('ip', '-batch', '-'), { input: commands.join('\n') })
  }

  run(...parameters) {
    return run('nsenter', this.inside(process.execPath, program, ...parameters))
  }

  /** Starts a command on the machine. The slash after the folder's name lets `switchOff` find the process. */
  start(...parameters) {
    this.command = new ForegroundProcess([
      'nsenter',
      ...this.inside(process.execPath, program, ...parameters, '--dir', `${this.folder}/`),
    ])
    return this.command
  }

  switchOff() {
    return killAllIn(this.folder)
  }

  /**
   * Keeps this machine from sending IPv4 to `others`, while clients still reach it. Returns a function that undoes the
   * cut.
   */
  async cutFrom(others) {
    const routes = (verb) => this.ip(others.map(({ number }) => `route ${verb} blackhole ${IPV4}.${number}.0/24`))
    await routes('add')
    return () => routes('del')
  }
}

/** Brings loopback up, and down again afterwards, so that the next run in this namespace also finds it unused. */
export async function useOwnNetwork(t) {
  if ((await sh('ip -brief link')).includes('UP')) throw new Error('This must run in a network namespace of its own.')
  await sh('ip link set lo up')
  t.teardown(() => sh('ip link set lo down'))
}

/** Makes a bridge in this process's namespace, where the clients are. Returns a function that adds a machine. */
export async function createNetwork(t) {
  await useOwnNetwork(t)
  await sh(`ip link add name hub type bridge; ip link set hub up
    ip addr add ${IPV4}.9.1/16 dev hub; ip addr add ${IPV6}::9:1/64 dev hub nodad`)
  t.teardown(() => sh('ip link delete hub'))
  const home = scratch(t)
  return (number, serverAddress = `${IPV4}.0.1`) => new Machine(home, number).plugIn(t, serverAddress)
}

/** Returns the node's flags for this user namespace, which has only one user id if an ordinary user made it. */
export const userFlags = () => (/4294967295/.test(readFileSync('/proc/self/uid_map', 'utf8')) ? [] : ['--single-user'])
