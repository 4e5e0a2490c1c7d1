// An internet of the test's own. This process's network namespace is its router, and each host has a namespace with one
// IPv4 address and one IPv6 address. The IPv4 addresses are those that RFC 2544 sets aside for tests.

import { existsSync, readlinkSync } from 'node:fs'
import { join } from 'node:path'
import { useOwnNetwork } from './network.ts'
import { checkout, eventually, launch, output, run } from './processes.ts'
import { scratch } from './scratch.ts'

const IPV4 = '198.18'
const IPV6 = 'fd51:a957:ac0'
const FORWARD = 'echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv6/conf/all/forwarding'
/** Like a router at home, this one drops what nobody behind it has asked for. */
const NAT_RULES = `table ip nat {
  chain out { type nat hook postrouting priority srcnat; oifname "eth0" masquerade random; }
  chain in { type filter hook input priority filter; policy drop; ct state established,related accept; }
}`

const sh = (script) => output('sh', ['-ec', script])

/** A network namespace and a mount namespace, which last while their holder does. */
class Namespace {
  static async create() {
    const holder = launch('unshare', ['--net', '--mount', 'cat'], { stdio: 'pipe' })
    await eventually(() => readlinkSync(`/proc/${holder.pid}/exe`).endsWith('/cat'))
    const namespace = Object.assign(new Namespace(), { holder, pid: holder.pid })
    await namespace.sh('ip link set lo up')
    return namespace
  }

  inside(...command) {
    return [`--target=${this.pid}`, '--net', '--mount', ...command]
  }

  sh(script, input) {
    return output('nsenter', this.inside('sh', '-ec', script), { input })
  }
}

export class Host {
  constructor(internet, number, { isBehindNat = false, mtu = 1500 } = {}) {
    Object.assign(this, { internet, number, isBehindNat, mtu })
  }

  /** The address that other hosts see. */
  get ipv4() {
    return `${IPV4}.${this.number}.2`
  }

  /** A host behind NAT has none. */
  get ipv6() {
    return `${IPV6}:${this.number}::2`
  }

  get port() {
    return `port${this.number}`
  }

  /** Gives the host a fresh network stack, as a boot does. Another number gives it another address. */
  async plugIn(number = this.number) {
    await this.unplug()
    this.number = number
    this.namespace = await Namespace.create()
    // The NAT stays on when the host behind it reboots.
    if (this.isBehindNat) await this.plugIntoNat()
    else await this.plugIntoInternet(this.namespace)
    return this
  }

  async plugIntoInternet(namespace) {
    const { port, number, mtu } = this
    await sh(`ip link add ${port} mtu ${mtu} up type veth peer name eth0 mtu ${mtu} netns ${namespace.pid}
      ip address add ${IPV4}.${number}.1/24 dev ${port}; ip address add ${IPV6}:${number}::1/64 dev ${port} nodad`)
    await namespace.sh(`ip link set eth0 up
      ip address add ${this.ipv4}/24 dev eth0; ip route add default via ${IPV4}.${number}.1
      ip address add ${this.ipv6}/64 dev eth0 nodad; ip route add default via ${IPV6}:${number}::1`)
  }

  async plugIntoNat() {
    if (!this.nat) {
      this.nat = await Namespace.create()
      await this.plugIntoInternet(this.nat)
      await this.nat.sh('echo 1 >/proc/sys/net/ipv4/ip_forward; cat | nft --file -', NAT_RULES)
    }
    await this.nat.sh(`ip link add lan up type veth peer name eth0 netns ${this.namespace.pid}
      ip address add 192.168.1.1/24 dev lan`)
    await this.sh('ip link set eth0 up; ip address add 192.168.1.2/24 dev eth0; ip route add default via 192.168.1.1')
  }

  async unplug() {
    if (!this.namespace) return
    await this.sh('ip link delete eth0')
    this.namespace.holder.kill()
    this.namespace = undefined
  }

  inside(...command) {
    return this.namespace.inside(...command)
  }

  sh(script, input) {
    return this.namespace.sh(script, input)
  }

  run(...command) {
    return run('nsenter', this.inside(...command))
  }

  /** Returns those of the TCP ports of an address that accept a connection from this host. */
  async openPorts(address, ports) {
    const script = `const [host, ...ports] = process.argv.slice(1)
      for (const port of ports) require('net').connect({ host, port }, () => console.log(port)).on('error', () => {})
      setTimeout(process.exit, 1500)`
    const found = await output(
      'nsenter',
      this.inside(process.execPath, '--eval', script, address, ...ports.map(String)),
    )
    return found
      .split('\n')
      .filter(Boolean)
      .map(Number)
      .sort((a, b) => a - b)
  }
}

export class Internet {
  hosts = []

  /** With `roundTripMs`, every packet between two hosts is held for half of that. */
  static async create(t, { roundTripMs = 0 } = {}) {
    const internet = new Internet()
    await useOwnNetwork(t)
    await sh(
      `${FORWARD}; echo 0 >/proc/sys/net/ipv4/conf/all/rp_filter; echo 0 >/proc/sys/net/ipv4/conf/default/rp_filter`,
    )
    if (roundTripMs > 0) await startDelay(t, roundTripMs / 2)
    t.teardown(async () => {
      for (const host of internet.hosts) {
        await host.unplug()
        if (host.nat) await host.nat.sh('ip link delete eth0').finally(() => host.nat.holder.kill())
      }
    })
    return internet
  }

  addHost(number, options) {
    const host = new Host(this, number, options)
    this.hosts.push(host)
    return host.plugIn()
  }

  /** Drops the packets that match, as a provider's firewall does. Returns a function that ends that. */
  async block(match) {
    const rules = `table inet provider { chain forward { type filter hook forward priority 0; ${match} drop; }; }`
    await output('sh', ['-c', 'cat | nft --file -'], { input: `${rules}\n` })
    return () => sh('nft delete table inet provider')
  }
}

/** Routes every packet through the delay, except those that come out of it. */
async function startDelay(t, ms) {
  const program = join(scratch(t), 'delay')
  await output('cc', ['-O2', '-o', program, join(checkout, 'test', 'support', 'delay.c')])
  const delay = launch(program, ['delay', `${ms}`], { stdio: 'inherit' })
  await eventually(() => existsSync('/proc/sys/net/ipv4/conf/delay'))
  await sh('ip link set delay txqueuelen 10000 up')
  for (const family of ['-4', '-6']) {
    await sh(`ip ${family} route add default dev delay table 100
      ip ${family} rule add priority 10 iif lo lookup main; ip ${family} rule add priority 11 iif delay lookup main
      ip ${family} rule add priority 12 iif delay unreachable; ip ${family} rule add priority 13 lookup 100`)
  }
  t.teardown(async () => {
    delay.kill()
    await sh(
      'for family in -4 -6; do for priority in 10 11 12 13; do ip $family rule delete priority $priority; done; done',
    )
  })
}
