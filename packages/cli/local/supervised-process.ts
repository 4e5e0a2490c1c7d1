import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, openSync } from 'node:fs'
import { describeError, UserError } from '#runtime/errors'
import { programFile } from '#runtime/installation'
import { rotateInPlaceAbove } from '#runtime/system/log-files'
import type { StartReport } from '#runtime/system/service'
import { backoff, SECOND, sleep } from '#runtime/time'
import { note } from '../terminal/output.ts'

const LOG_LIMIT_BYTES = 10 * 1024 * 1024
const LOG_CHECK_MS = 10 * SECOND
const STOP_LIMIT_MS = 10 * SECOND
const SLOW_START_MS = 20 * SECOND
const STEADY_AFTER_MS = 10 * SECOND

function limitLog(path: string): void {
  try {
    rotateInPlaceAbove(path, LOG_LIMIT_BYTES)
  } catch (error) {
    note(`${path} could not be rotated: ${describeError(error)}`)
  }
}

/** Returns the environment without the variables that set options, which would override the cluster's layout. */
function childEnvironment(): NodeJS.ProcessEnv {
  const isSetting = (name: string): boolean => name.startsWith('SLAPSTACK_') && name !== 'SLAPSTACK_LOG_LEVEL'
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !isSetting(name)))
}

/** Runs one service in a child process, and restarts the process whenever it dies. */
export class SupervisedProcess {
  /** This promise resolves when the service is first ready, and rejects if the first start fails. */
  readonly ready: Promise<void>
  private process: ChildProcess | undefined
  private readonly stopping = new AbortController()
  private readonly ended: Promise<void>

  constructor(
    readonly name: string,
    private readonly parameters: string[],
    /** Without a log file, the service writes to this process's output. */
    private readonly logFile?: string,
    private readonly onStart?: () => void,
  ) {
    let ended: Promise<void> | undefined
    this.ready = new Promise((resolve, reject) => {
      ended = this.keepRunning(resolve).catch(reject)
    })
    const rotationTimer = logFile ? setInterval(() => limitLog(logFile), LOG_CHECK_MS) : undefined
    this.ended = Promise.resolve(ended).finally(() => clearInterval(rotationTimer))
  }

  get pid(): number | undefined {
    return this.process?.pid
  }

  async stop(): Promise<void> {
    this.stopping.abort()
    this.process?.kill('SIGTERM')
    const timer = setTimeout(() => this.process?.kill('SIGKILL'), STOP_LIMIT_MS)
    await this.ended
    clearTimeout(timer)
  }

  private async keepRunning(markReady: () => void): Promise<void> {
    let wasReady = false
    let quickExits = 0
    while (!this.stopping.signal.aborted) {
      const startedAt = performance.now()
      const cause = await this.runOnce(() => {
        wasReady = true
        markReady()
      })
      if (this.stopping.signal.aborted) return
      if (!wasReady) throw new UserError({ code: 'START_FAILED', message: `${this.name} did not start: ${cause}` })
      note(`${this.name} ended and is started again: ${cause}`)
      quickExits = performance.now() - startedAt > STEADY_AFTER_MS ? 1 : quickExits + 1
      await sleep(backoff(quickExits, 100, 5 * SECOND), this.stopping.signal)
    }
  }

  /** Runs the process once, and returns why it ended. */
  private async runOnce(onReady: () => void): Promise<string> {
    const log = this.logFile ? openSync(this.logFile, 'a', 0o600) : 'inherit'
    // The child gets its own process group, so that Ctrl-C reaches only the parent, which stops the cluster in order.
    this.process = spawn(process.execPath, [programFile, ...this.parameters], {
      stdio: ['ignore', log, log, 'ipc'],
      env: childEnvironment(),
      detached: true,
    })
    if (log !== 'inherit') closeSync(log)
    this.onStart?.()

    const logHint = `Its log is ${this.logFile ?? 'above'}.`
    // A service waits without end for what it needs, such as the CA.
    const reminder = setTimeout(() => note(`${this.name} is still starting. ${logHint}`), SLOW_START_MS)
    let error: string | undefined
    this.process.on('message', (report: StartReport) => {
      clearTimeout(reminder)
      if ('error' in report) error = report.error
      else onReady()
    })
    const [status, signal] = await once(this.process, 'close')
    clearTimeout(reminder)
    this.process = undefined
    return error ?? `${signal ?? `status ${status}`}. ${logHint}`
  }
}
