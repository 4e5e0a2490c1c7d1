import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { checkout, output } from './processes.ts'
import { scratch } from './scratch.ts'

export const MACHINES = ['the server', 'COMP-1', 'COMP-2', 'COMP-3']
/** The agent clears the environment of all that it starts, and starts it through one of these. */
const STARTERS = ['supervisord', 'setpriv']

/** A calendar for each machine of a local cluster. Caddy asks the kernel for the time, so it keeps the true one. */
export class Clocks {
  offsets = new Int32Array(MACHINES.length)

  /** To be called before the cluster starts. */
  static async install(t, cluster) {
    // LD_PRELOAD takes no path with a space.
    const folder = scratch(t, 'slapstack-clocks-')
    const clocks = Object.assign(new Clocks(), { file: join(folder, 'offsets') })
    writeFileSync(clocks.file, clocks.offsets)
    const [library, source] = [join(folder, 'clocks.so'), join(checkout, 'test', 'support', 'clocks.c')]
    await output('cc', ['-shared', '-fPIC', `-DOFFSETS_FILE="${clocks.file}"`, '-o', library, source])
    for (const name of STARTERS) {
      const real = (await output('which', [name])).trim()
      writeFileSync(join(folder, name), `#!/bin/sh\nLD_PRELOAD=${library} exec ${real} "$@"\n`, { mode: 0o755 })
    }
    cluster.env = { LD_PRELOAD: library, PATH: `${folder}:${process.env.PATH}` }
    return clocks
  }

  set(offsetMs, machines = MACHINES) {
    for (const machine of machines) this.offsets[MACHINES.indexOf(machine)] = offsetMs / 1000
    // In place, since each process has mapped the file.
    writeFileSync(this.file, this.offsets, { flag: 'r+' })
  }
}
