import { join } from 'node:path'
import { startMaster } from '#services/master/main'
import { TestMaster } from './master.ts'
import { checkout } from './processes.ts'

process.env.SLAPSTACK_LOG_LEVEL ??= 'error'

/** A master within the test's process, so that the test can move its clock and list its routes. */
export class InProcessMaster extends TestMaster {
  elapsedMs = 0

  launch() {
    return startMaster({
      dir: this.dir,
      databaseUrl: this.env.SLAPSTACK_DATABASE_URL,
      listen: { host: `${this.subnet}.0.2`, port: 5443 },
      caUrl: `http://${this.subnet}.0.1:8890`,
      caFile: this.caFile,
      consoleDir: join(checkout, 'dist', 'console'),
      consoleListen: { host: `${this.subnet}.0.2`, port: 5080 },
      silentAfter: this.silentAfter,
      clock: () => Date.now() + this.elapsedMs,
    })
  }
}
