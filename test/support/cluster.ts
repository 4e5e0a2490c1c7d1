import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { checkout, ForegroundProcess, output, program, run } from './processes.ts'
import { freeSubnet, scratch } from './scratch.ts'
import { Stock } from './stock.ts'

/** A local cluster, driven as a user drives it. */
export class TestCluster {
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

  async start(options = [], command = [process.execPath, program, 'up']) {
    const place = ['--dir', this.directory, '--subnet', `${this.subnet}.0.0/16`]
    this.up = new ForegroundProcess([...command, ...place, ...options], { cwd: checkout, env: this.env })
    await this.up.ready()
  }

  stop(signal) {
    return this.up?.stop(signal)
  }

  get output() {
    return this.up.output
  }

  get process() {
    return this.up.process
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
