import { mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { formatDuration } from '#runtime/formats/durations'
import { DAY, HOUR, MINUTE } from '#runtime/time'
import { MACHINES } from '#test/clocks'
import { eventually, output, processesIn, run, signal } from '#test/processes'
import { LEASE_MS } from './failover-probe.ts'

const DISKS = ['ca', 'master', 'nodes/COMP-1', 'nodes/COMP-2', 'nodes/COMP-3']
/** The last is past the end of every certificate. */
const STEPS_MS = [MINUTE, 2 * HOUR, 3 * DAY, 100 * DAY]
const CONTROL_PLANE = /slapstack\.js (master|ca|kedifa|node|pbs) /

/** Gives each service and computer a disk of its own. The caller must be in a mount namespace of its own. */
export async function mountDisks(t, { directory }) {
  for (const name of DISKS) {
    const folder = join(directory, name)
    mkdirSync(folder, { recursive: true })
    await output('mount', ['-t', 'tmpfs', '-o', 'size=400m,mode=755', 'tmpfs', folder])
    t.teardown(() => output('umount', ['--lazy', folder]))
  }
}

/** What can befall a local cluster. Each returns its name and what mends it. */
export class Mishaps {
  constructor(cluster, clocks, random, till) {
    Object.assign(this, { cluster, clocks, random, till })
  }

  pick(list) {
    return list[Math.floor(this.random() * list.length)]
  }

  any() {
    const kinds = [this.kill, this.kill, this.kill, this.pause, this.fillDisk, this.cutLink, this.stepClock]
    return this.pick([...kinds, ...kinds, this.outlastLease]).call(this)
  }

  /** One that no visitor may notice. */
  ofControlPlane() {
    return this.pick([this.kill, this.kill, this.pause]).call(this, CONTROL_PLANE)
  }

  /** The command that runs the cluster stands for the machines' init, and is spared. */
  victim(pattern = /./) {
    const { directory, process: own } = this.cluster
    const all = processesIn(directory).filter(({ pid, command }) => pid !== own.pid && pattern.test(command))
    const victim = this.pick(all.sort((one, other) => one.command.localeCompare(other.command)))
    const name = victim.command.replace(/^.*slapstack\.js /, '').replaceAll(`${directory}/`, '')
    return { victim, name: name.replaceAll('\n', ' ').slice(0, 110) }
  }

  async kill(pattern) {
    const { victim, name } = this.victim(pattern)
    await signal('KILL', [victim])
    return { name: `killed ${name}` }
  }

  async pause(pattern) {
    const { victim, name } = this.victim(pattern)
    await signal('STOP', [victim])
    return { name: `paused ${name}`, mend: () => signal('CONT', [victim]) }
  }

  /** It ends once the standby has taken over, unless the round's other faults keep it from that. */
  async outlastLease() {
    const { computer } = this.till.before.active
    const agent = { pid: this.cluster.facts.pids[computer] }
    await signal('STOP', [agent])
    const mend = async () => {
      await eventually(() => this.till.hasMoved(), 4 * LEASE_MS).catch(() => undefined)
      await signal('CONT', [agent])
    }
    return { name: `paused the agent of ${computer} for longer than a lease`, mend }
  }

  async fillDisk(disk = this.pick(DISKS)) {
    const filler = join(this.cluster.directory, disk, 'filler')
    await run('dd', ['if=/dev/zero', `of=${filler}`, 'bs=4M', 'oflag=append', 'conv=notrunc'])
    return { name: `filled ${disk}`, mend: () => rmSync(filler, { force: true }) }
  }

  async stepClock() {
    const machine = this.pick(MACHINES)
    const stepMs = this.pick(STEPS_MS) * this.pick([1, -1])
    this.clocks.set(stepMs, [machine])
    const name = `set the clock of ${machine} ${formatDuration(Math.abs(stepMs))} ${stepMs > 0 ? 'ahead' : 'back'}`
    return { name, mend: () => this.clocks.set(0, [machine]) }
  }

  async cutLink() {
    const range = `${this.cluster.subnet}.${this.pick(['0.1', '0.2', '1.0/24', '2.0/24', '3.0/24'])}`
    const route = (verb) => ['route', verb, 'unreachable', range, 'table', 'local']
    await output('ip', route('replace'))
    return { name: `cut ${range} off`, mend: () => run('ip', route('delete')) }
  }
}
