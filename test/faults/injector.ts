import { mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { formatDuration } from '#runtime/formats/durations'
import { DAY, HOUR, MINUTE } from '#runtime/time'
import { MACHINES } from '#test/clocks'
import { eventually, output, processesIn, run, signal } from '#test/processes'
import { LEASE_MS } from './failover-probe.ts'

const DISKS = ['ca', 'master', 'nodes/COMP-1', 'nodes/COMP-2', 'nodes/COMP-3']
/** The largest step is past the expiry of every certificate. */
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

/** Injects faults into a local cluster. Each method returns the fault's `name`, and `undo` if the fault lasts. */
export class FaultInjector {
  constructor(cluster, clocks, random, probe) {
    Object.assign(this, { cluster, clocks, random, probe })
  }

  pick(list) {
    return list[Math.floor(this.random() * list.length)]
  }

  any() {
    const kinds = [this.kill, this.kill, this.kill, this.pause, this.fillDisk, this.cutLink, this.stepClock]
    return this.pick([...kinds, ...kinds, this.outlastLease]).call(this)
  }

  /** Injects a fault into the control plane, which no visitor of a site may notice. */
  inControlPlane() {
    return this.pick([this.kill, this.kill, this.pause]).call(this, CONTROL_PLANE)
  }

  /** Picks a process. The command that runs the cluster stands for the machines' init, and is spared. */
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
    return { name: `paused ${name}`, undo: () => signal('CONT', [victim]) }
  }

  /** Pauses an agent until the standby has taken over, unless the round's other faults prevent the takeover. */
  async outlastLease() {
    const { computer } = this.probe.before.active
    const agent = { pid: this.cluster.facts.pids[computer] }
    await signal('STOP', [agent])
    const undo = async () => {
      await eventually(() => this.probe.hasMoved(), 4 * LEASE_MS).catch(() => undefined)
      await signal('CONT', [agent])
    }
    return { name: `paused the agent of ${computer} for longer than a lease`, undo }
  }

  async fillDisk(disk = this.pick(DISKS)) {
    const filler = join(this.cluster.directory, disk, 'filler')
    await run('dd', ['if=/dev/zero', `of=${filler}`, 'bs=4M', 'oflag=append', 'conv=notrunc'])
    return { name: `filled ${disk}`, undo: () => rmSync(filler, { force: true }) }
  }

  async stepClock() {
    const machine = this.pick(MACHINES)
    const stepMs = this.pick(STEPS_MS) * this.pick([1, -1])
    this.clocks.set(stepMs, [machine])
    const name = `set the clock of ${machine} ${formatDuration(Math.abs(stepMs))} ${stepMs > 0 ? 'ahead' : 'back'}`
    return { name, undo: () => this.clocks.set(0, [machine]) }
  }

  async cutLink() {
    const range = `${this.cluster.subnet}.${this.pick(['0.1', '0.2', '1.0/24', '2.0/24', '3.0/24'])}`
    const route = (verb) => ['route', verb, 'unreachable', range, 'table', 'local']
    await output('ip', route('replace'))
    return { name: `cut ${range} off`, undo: () => run('ip', route('delete')) }
  }
}
