import { join } from 'node:path'
import { MasterClient } from '#client/apis/master'
import { createNetwork, IPV4 } from '#test/network'
import { eventually, processesIn } from '#test/processes'

const PARTITIONS = 5

/**
 * A cluster with a network namespace for each machine. Machine 0 is the server, and the others are computers. Starting
 * the cluster needs root.
 */
export class NetworkedCluster {
  masterUrl = `https://${IPV4}.0.1:5443`
  machines = []

  static async start(t) {
    const addMachine = await createNetwork(t)
    const cluster = new NetworkedCluster()
    for (const number of [0, 1, 2, 3]) cluster.machines.push(await addMachine(number))
    await cluster.startServer(t)
    for (const machine of cluster.machines.slice(1)) await cluster.enrol(machine)
    return cluster
  }

  async startServer(t) {
    const [server] = this.machines
    const path = (name) => join(server.folder, name)
    await server.start('server', '--name', server.ipv4).ready()
    this.masterProcess = processesIn(server.folder).find(({ command }) => command.includes(' master '))
    const credential = { certFile: path('master/admin.crt'), keyFile: path('master/admin.key') }
    this.master = new MasterClient(this.masterUrl, { ca: { file: path('ca/service-ca.crt') }, credential })
    t.teardown(() => this.master.close())
  }

  async enrol(machine) {
    const { number } = machine
    machine.id = `COMP-${number}`
    machine.addresses = Array.from({ length: PARTITIONS }, (_address, index) => `${IPV4}.${number}.${index + 1}`)
    const { token } = await this.master.createEnrolmentToken({})
    const options = ['--title', `machine ${number}`, '--address', machine.addresses.join()]
    await machine.start('join', this.masterUrl, token, ...options).ready()
    await eventually(async () =>
      (await this.master.computer(machine.id)).releases.every(({ status }) => status === 'ok'),
    )
  }
}
