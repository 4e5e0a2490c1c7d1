import { once } from 'node:events'
import { readlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MasterClient } from '#client/master'
import { eventually, launch, output, processesIn, program, signal } from '#test/processes'
import { scratch } from '#test/scratch'

const NETWORK = '10.213'
const PARTITIONS = 5
const sh = (script) => output('sh', ['-ec', script])

/** A network namespace on the bridge. Number 0 holds the master and the CA, and each other one a node. */
class Machine {
  constructor(site, number) {
    const count = number === 0 ? 1 : PARTITIONS
    const addresses = Array.from({ length: count }, (_address, index) => `${NETWORK}.${number}.${index + 1}`)
    Object.assign(this, { site, number, addresses, id: `COMP-${number}`, folder: join(site.home, `machine${number}`) })
  }

  async plugIn(t) {
    const { number, addresses } = this
    this.holder = launch('unshare', ['--net', 'cat'], { stdio: 'pipe' })
    t.teardown(() => this.switchOff().then(() => this.holder.kill()))
    const { pid } = this.holder
    await eventually(() => readlinkSync(`/proc/${pid}/ns/net`) !== readlinkSync('/proc/self/ns/net'))
    await sh(
      `ip link add name port${number} type veth peer name eth0 netns ${pid}; ip link set port${number} master hub up`,
    )
    await this.ip(['link set lo up', 'link set eth0 up', ...addresses.map((one) => `addr add ${one}/16 dev eth0`)])
  }

  ip(commands) {
    return output('nsenter', [`--target=${this.holder.pid}`, '--net', 'ip', '-batch', '-'], {
      input: commands.join('\n'),
    })
  }

  start(...parameters) {
    const command = [`--target=${this.holder.pid}`, '--net', process.execPath, program, ...parameters]
    return launch('nsenter', command, { stdio: 'ignore' })
  }

  boot() {
    const { site, folder } = this
    const trust = [
      '--title',
      `machine ${this.number}`,
      '--master-url',
      site.masterUrl,
      '--ca-file',
      site.caFile,
      '--token-file',
      `${folder}.token`,
    ]
    this.agent = this.start(
      'node',
      '--dir',
      `${folder}/`,
      ...trust,
      ...this.addresses.flatMap((one) => ['--address', one]),
    )
    this.agentEnded = once(this.agent, 'close')
  }

  async switchOff() {
    await eventually(async () => {
      const running = processesIn(this.folder)
      await signal('KILL', running)
      return running.length === 0
    })
  }

  /** It can send nothing to these machines. Clients still reach it. Returns what mends that. */
  async cutFrom(others) {
    const routes = (verb) => this.ip(others.map(({ number }) => `route ${verb} blackhole ${NETWORK}.${number}.0/24`))
    await routes('add')
    return () => routes('del')
  }
}

/** A master and three computers. It must run as root, in a network namespace of its own, where the clients are. */
export class Site {
  masterUrl = `https://${NETWORK}.0.1:5443`

  static async start(t) {
    if ((await sh('ip -brief link')).includes('UP')) throw new Error('Run this with "npm run test:faults", as root.')
    await sh(
      `ip link set lo up; ip link add name hub type bridge; ip link set hub up; ip addr add ${NETWORK}.9.1/16 dev hub`,
    )
    const site = Object.assign(new Site(), { home: scratch(t) })
    site.machines = [0, 1, 2, 3].map((number) => new Machine(site, number))
    for (const machine of site.machines) await machine.plugIn(t)
    await site.startControl(t)
    for (const machine of site.machines.slice(1)) {
      const { token } = await site.master.json('POST', '/v1/enrolment-tokens', { json: {} })
      writeFileSync(`${machine.folder}.token`, token)
      machine.boot()
      await eventually(() => site.master.supply(machine.id, 'builtin:postgres').then(() => true))
      await eventually(async () => (await site.master.computer(machine.id)).releases[0].status === 'ok')
    }
    return site
  }

  async startControl(t) {
    const [control] = this.machines
    const path = (name) => join(control.folder, name)
    const expected = ['--expect-service', path('master/server.csr'), '--expect-user', path('master/signer.csr')]
    this.caFile = path('ca/service-ca.crt')
    control.start('ca', '--dir', path('ca'), '--listen', `${NETWORK}.0.1:8890`, ...expected)
    const ca = ['--ca-url', `http://${NETWORK}.0.1:8890`, '--ca-file', this.caFile]
    await eventually(() => output('test', ['-s', this.caFile]).then(() => true))
    this.masterProcess = control.start('master', '--dir', path('master'), '--listen', `${NETWORK}.0.1:5443`, ...ca)
    const credential = { certFile: path('master/admin.crt'), keyFile: path('master/admin.key') }
    this.master = new MasterClient(this.masterUrl, { ca: { file: this.caFile }, credential })
    t.teardown(() => this.master.close())
    await eventually(() => this.master.me())
  }
}
