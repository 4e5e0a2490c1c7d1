import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { type FileHandle, mkdir, open, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { errorCode, UserError } from '#runtime/errors'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { SECOND, sleep } from '#runtime/time'
import type { Executable } from '#types/profile-run'
import { cleanEnvironment } from '../sandbox/environment.ts'
import { findProcess, isAlive, type Process } from '../sandbox/processes.ts'
import type { Sandbox } from '../sandbox/sandbox.ts'
import type { NodeLayout } from '../state/layout.ts'
import { MAIN_CONFIG, programConfig, SOCKET_NAME } from './config.ts'
import { forgetStatuses, statusFile } from './keeper-status.ts'
import { callXmlRpc } from './xml-rpc.ts'

interface ProcessInfo {
  name: string
  pid: number
  statename: 'STOPPED' | 'STARTING' | 'RUNNING' | 'BACKOFF' | 'STOPPING' | 'EXITED' | 'FATAL' | 'UNKNOWN'
}

const POLL_MS = 15
const START_LIMIT_MS = 30 * SECOND
const AT_REST = ['STOPPED', 'EXITED', 'FATAL', 'UNKNOWN']

function notInstalled(cause: unknown): UserError {
  return new UserError({
    code: 'NO_SUPERVISORD',
    message: 'The program supervisord was not found.',
    remedy: '"slapstack setup" installs it.',
    cause,
  })
}

/** A node's supervisord. It outlives the agent, and the next agent finds it by its socket. */
export class Supervisor {
  private starting: Promise<void> | undefined
  private process: Process | undefined
  /** The configuration that this supervisord is known to run, by partition. */
  private applied = new Map<string, string>()
  private reloading: Promise<unknown> = Promise.resolve()
  private nextReload: Promise<string[][]> | undefined

  private constructor(
    private readonly layout: NodeLayout,
    private readonly folder: FileHandle,
  ) {}

  static async open(layout: NodeLayout): Promise<Supervisor> {
    await ensureDirectory(layout.path('supervisor'))
    return new Supervisor(layout, await open(layout.path('supervisor')))
  }

  async isRunning(): Promise<boolean> {
    try {
      this.process = findProcess(await this.call<number>('getPID'))
      return true
    } catch (error) {
      if (['ENOENT', 'ECONNREFUSED', 'ECONNRESET', 'EPIPE'].includes(errorCode(error) ?? '')) return false
      throw error
    }
  }

  ensureRunning(): Promise<void> {
    this.starting ??= this.startIfAbsent().finally(() => {
      this.starting = undefined
    })
    return this.starting
  }

  /** Makes these the programs of a partition. Returns whether any was started. */
  setPrograms(partition: string, sandbox: Sandbox, programs: Executable[]): Promise<boolean> {
    const sections = programs.map((program) => programConfig(this.layout, partition, sandbox, program))
    return this.configure(partition, sections.join('\n'))
  }

  async stopPrograms(partition: string): Promise<void> {
    await this.configure(partition, '')
  }

  /** Returns the ids of the running keepers, by partition. */
  async keeperPids(): Promise<Map<string, number[]>> {
    const keepers = new Map<string, number[]>()
    const programs = (await this.isRunning()) ? await this.call<ProcessInfo[]>('getAllProcessInfo') : []
    for (const { name, pid } of programs.filter((program) => program.pid > 0)) {
      const partition = name.slice(0, name.indexOf('.'))
      keepers.set(partition, [...(keepers.get(partition) ?? []), pid])
    }
    return keepers
  }

  /** Stops every service, then supervisord. */
  async shutDown(): Promise<void> {
    if (!(await this.isRunning())) return
    // Left to itself, supervisord stops one group after the other.
    const processes = await this.call<ProcessInfo[]>('getAllProcessInfo')
    await Promise.all(processes.map(({ name }) => this.stop(name)))
    await this.call('shutdown')
    while (isAlive(this.process)) {
      // A connection wakes supervisord's loop, which otherwise sleeps for a second.
      await this.call('getPID').catch(() => undefined)
      await sleep(POLL_MS)
    }
  }

  close(): Promise<void> {
    return this.folder.close()
  }

  private async configure(partition: string, config: string): Promise<boolean> {
    await this.ensureRunning()
    const { applied } = this
    if (applied.get(partition) === config) return false
    applied.delete(partition)
    await writeAtomically(this.path('programs', `${partition}.conf`), config)

    const [added = [], changed = [], removed = []] = (await this.reload()).map((names) =>
      names.filter((name) => name.startsWith(`${partition}.`)),
    )
    await Promise.all([...changed, ...removed].map((name) => this.remove(name)))
    for (const name of [...changed, ...added]) await this.call('addProcessGroup', name)
    applied.set(partition, config)
    return changed.length + added.length > 0
  }

  private path(...segments: string[]): string {
    return join(this.layout.path('supervisor'), ...segments)
  }

  private call<T>(method: string, ...values: (string | boolean)[]): Promise<T> {
    return callXmlRpc(`/proc/self/fd/${this.folder.fd}/${SOCKET_NAME}`, `supervisor.${method}`, values) as Promise<T>
  }

  /**
   * Returns the programs that are added, changed and removed. A reload reads every file, so waiting callers share one.
   */
  private reload(): Promise<string[][]> {
    this.nextReload ??= this.reloading.then(async () => {
      this.nextReload = undefined
      const reading = this.call<[string[][]]>('reloadConfig')
      this.reloading = reading.catch(() => undefined)
      return (await reading)[0]
    })
    return this.nextReload
  }

  /** Asks for the stop and then polls, because supervisord's own waiting would add up to a second. */
  private async stop(name: string): Promise<void> {
    for (;;) {
      const { statename } = await this.call<ProcessInfo>('getProcessInfo', name)
      if (AT_REST.includes(statename)) return
      if (statename !== 'STOPPING') await this.call('stopProcessGroup', name, false)
      await sleep(POLL_MS)
    }
  }

  private async remove(name: string): Promise<void> {
    await this.stop(name)
    await this.call('removeProcessGroup', name)
    await rm(statusFile(this.layout, name), { force: true })
  }

  private async startIfAbsent(): Promise<void> {
    if (isAlive(this.process) || (await this.isRunning())) return
    // A new supervisord starts with no programs, because the agent decides what may run again.
    this.applied = new Map()
    await forgetStatuses(this.layout)
    await rm(this.path('programs'), { recursive: true, force: true })
    await mkdir(this.path('programs'))
    await writeAtomically(this.path('supervisord.conf'), MAIN_CONFIG)

    const configuration = this.path('supervisord.conf')
    const child = spawn('supervisord', ['--configuration', configuration], {
      cwd: this.path(),
      env: cleanEnvironment(this.path()),
      // supervisord reports an unwritable log on standard error, and exits if that fails too, as on a full disk.
      stdio: 'ignore',
      detached: true,
    })
    child.unref()
    await once(child, 'spawn').catch((error) => Promise.reject(notInstalled(error)))

    const deadline = performance.now() + START_LIMIT_MS
    while (!(await this.isRunning())) {
      if (child.exitCode !== null || performance.now() > deadline) {
        child.kill('SIGKILL')
        const remedy = `To see why, run "supervisord --configuration supervisord.conf" in ${this.path()}.`
        throw new UserError({ code: 'SUPERVISOR_FAILED', message: 'supervisord did not start.', remedy })
      }
      await sleep(POLL_MS)
    }
  }
}
