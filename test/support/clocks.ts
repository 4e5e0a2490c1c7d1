import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { DAY } from '#runtime/time'
import { checkout, output } from './processes.ts'
import { scratch } from './scratch.ts'

export const MACHINES = ['the server', 'COMP-1', 'COMP-2', 'COMP-3']
/** The agent clears the environment of every process that it starts, and starts each through one of these programs. */
const STARTERS = ['supervisord', 'setpriv']

/**
 * A wall clock that a test can set for real processes, separately for each machine of a local cluster. Timers do not
 * move with the clock, just as on a machine that has slept. Caddy asks the kernel for the time, so it keeps the true
 * time.
 */
export class Clocks {
  offsets = new Int32Array(MACHINES.length)

  constructor(folder) {
    this.folder = folder
    this.file = join(folder, 'offsets')
    this.library = join(folder, 'clocks.so')
    /** A process follows these clocks if it has these variables. */
    this.env = { LD_PRELOAD: this.library }
    writeFileSync(this.file, this.offsets)
  }

  static async create(t) {
    // LD_PRELOAD takes no path with a space.
    const clocks = new Clocks(scratch(t, 'slapstack-clocks-'))
    const source = join(checkout, 'test', 'support', 'clocks.c')
    await output('cc', ['-shared', '-fPIC', `-DOFFSETS_FILE="${clocks.file}"`, '-o', clocks.library, source])
    return clocks
  }

  /** Makes a cluster's processes follow new clocks. Call this before the cluster starts. */
  static async install(t, cluster) {
    const clocks = await Clocks.create(t)
    for (const name of STARTERS) {
      const real = (await output('which', [name])).trim()
      const script = `#!/bin/sh\nLD_PRELOAD=${clocks.library} exec ${real} "$@"\n`
      writeFileSync(join(clocks.folder, name), script, { mode: 0o755 })
    }
    cluster.env = { ...clocks.env, PATH: `${clocks.folder}:${process.env.PATH}` }
    return clocks
  }

  set(offsetMs, machines = MACHINES) {
    for (const machine of machines) this.offsets[MACHINES.indexOf(machine)] = offsetMs / 1000
    // The file is written in place, since each process has mapped it.
    writeFileSync(this.file, this.offsets, { flag: 'r+' })
  }

  setDay(day) {
    this.set(day * DAY)
  }

  /** The server's time. */
  get now() {
    return Date.now() + this.offsets[0] * 1000
  }
}
