import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { checkout, eventually, launch, output, program, run } from './processes.ts'
import { freeSubnet, scratch } from './scratch.ts'
import { Stock } from './stock.ts'

/** A local cluster, driven as a user drives it. */
export class TestCluster {
  output = ''
  env = {}

  constructor(home, subnet) {
    this.home = home
    this.subnet = subnet
    this.directory = join(home, 'cluster')
    this.cfg = join(this.directory, 'slapos-client.cfg')
  }

  static async create(t) {
    const cluster = new TestCluster(scratch(t), await freeSubnet())
    t.teardown(() => cluster.stop())
    return cluster
  }

  static async withoutDemo(t, ...options) {
    const cluster = await TestCluster.create(t)
    await cluster.start(['--no-demo', ...options])
    return cluster
  }

  /** In a process group of its own, as a shell starts a command. */
  async start(options = [], [command, ...first] = [process.execPath, program, 'up']) {
    const parameters = [...first, '--dir', this.directory, '--subnet', `${this.subnet}.0.0/16`, ...options]
    this.output = ''
    this.process = launch(command, parameters, { cwd: checkout, detached: true, env: this.env })
    for (const stream of [this.process.stdout, this.process.stderr]) {
      stream.setEncoding('utf8').on('data', (text) => {
        this.output += text
      })
    }
    this.running = true
    this.closed = once(this.process, 'close').finally(() => {
      this.running = false
    })
    await eventually(() => /^Ready/m.test(this.output) || !this.running, 200_000)
    if (!this.running) throw new Error(`The cluster did not start:\n${this.output}`)
  }

  /** SIGINT to the group is what Ctrl-C sends. */
  async stop(signal = 'SIGINT') {
    if (this.running) process.kill(-this.process.pid, signal)
    return (await this.closed)?.[0]
  }

  get facts() {
    return JSON.parse(readFileSync(join(this.directory, 'cluster.json'), 'utf8'))
  }

  run(...parameters) {
    return run(process.execPath, [program, ...parameters], { env: { SLAPOS_CLIENT_CONFIGURATION: this.cfg } })
  }

  async json(...parameters) {
    return JSON.parse(await output(process.execPath, [program, ...parameters, '--json', '--cfg', this.cfg]))
  }

  console(script) {
    return new Stock(this.home, this.cfg).console(script)
  }
}

export const member = (service, title) => service.instances.find((instance) => instance.title === title)
