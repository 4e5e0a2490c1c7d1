import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import type { AgentClient } from '#client/apis/agent'
import { instanceProfileIn } from '#profile/buildout/locations'
import { schemaFile } from '#profile/schemas/load'
import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError, errorCode, UserError } from '#runtime/errors'
import type { Logger } from '#runtime/log'
import { StateFile } from '#runtime/storage/state-file'
import { readIfExists } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { DAY, MINUTE, SECOND } from '#runtime/time'
import type { ReleaseReport } from '#types/computer'
import type { ReleaseSchemas } from '#types/release'
import type { Layout } from '../state/layout.ts'
import { appendToProfileLog, noteInProfileLog } from '../state/log-reader.ts'
import type { Records } from '../state/records.ts'
import { runProfileProcess } from './profile-process.ts'
import type { Tools } from './program-copy.ts'

const MAX_SCHEMA_BYTES = 900_000

export interface Surroundings {
  computer: string
  layout: Layout
  records: Records
  master: AgentClient
  tools: Tools
  runner: string
  log: Logger
}

export interface InstalledRelease {
  profile: string
  build: string
  /** How often an unchanged instance's profile runs. */
  periodMs: number
}

/** Builds the releases that an administrator supplied, and no other: a build runs with the agent's rights. */
export class Releases {
  private readonly known = new Map<string, InstalledRelease>()
  private readonly wanted = new Map<string, boolean>()
  /** Those that were ordered again since their last attempt began. */
  private readonly reordered = new Set<string>()
  private readonly failed = new Set<string>()
  private readonly loops = new Map<string, Loop>()
  private readonly attempts = new Map<string, Promise<void>>()

  constructor(
    private readonly node: Surroundings,
    private readonly onInstalled: () => void,
  ) {}

  /** Installs a release, or deletes it. */
  want(url: string, wanted: boolean): void {
    this.wanted.set(url, wanted)
    this.reordered.add(url)
    const known = this.loops.get(url)
    if (known) {
      known.wake()
      return
    }
    const retrying = { task: `install or delete ${url}`, log: this.node.log, maxRetryMs: MINUTE }
    const loop = startLoop(retrying, async (signal) => {
      await (this.wanted.get(url) ? this.supply(url, signal) : this.remove(url))
      return DAY
    })
    this.loops.set(url, loop)
  }

  /** Waits for a build under way, and throws the cause if it failed. */
  async installed(url: string): Promise<InstalledRelease> {
    await this.attempts.get(url)
    const found = this.known.get(url) ?? (await this.describe(url))
    if (found) return found
    throw new UserError({
      code: 'NOT_SUPPLIED',
      message: `The release ${url} is not supplied on ${this.node.computer}.`,
      remedy: 'An administrator does that with "slapstack supply".',
    })
  }

  async stop(): Promise<void> {
    await Promise.all([...this.loops.values()].map((loop) => loop.stop()))
  }

  /** A release can ask for runs more often than daily, with a number of seconds in its file `periodicity`. */
  private async describe(url: string): Promise<InstalledRelease | undefined> {
    const directory = this.node.layout.release(url)
    const [build, profile] = await Promise.all([this.node.records.releaseBuild(url), instanceProfileIn(directory)])
    if (!build || !profile) return undefined
    const seconds = Number.parseInt((await readIfExists(join(directory, 'periodicity'))) ?? '', 10)
    const found = { build, profile, periodMs: seconds >= 0 ? Math.min(DAY, seconds * SECOND || MINUTE) : DAY }
    this.known.set(url, found)
    return found
  }

  private async supply(url: string, signal: AbortSignal): Promise<void> {
    // The last error may have reached the master after the new order had left it.
    if (this.reordered.delete(url) && this.failed.has(url))
      await this.report({ release: url, status: 'pending', message: 'It is being built again.' })
    this.failed.delete(url)
    const attempt = this.install(url, signal)
    this.attempts.set(url, attempt)
    try {
      await attempt
    } catch (error) {
      signal.throwIfAborted()
      this.failed.add(url)
      // Whoever ordered it again waits for the outcome of the next attempt.
      if (!this.reordered.has(url)) await this.report({ release: url, status: 'error', message: describeError(error) })
      throw error
    }
    const { message = '' } = (await this.warningsOf(url).read()) ?? {}
    await this.report({ release: url, status: 'ok', message, schemas: await this.schemasOf(url) })
  }

  /** They are kept, since each start of the agent reports its releases again. */
  private warningsOf(url: string): StateFile<{ message: string }> {
    return new StateFile(join(this.node.layout.release(url), '.warnings.json'), 1)
  }

  /** For the console's forms. A release works without them. */
  private async schemasOf(url: string): Promise<ReleaseSchemas | undefined> {
    const schemas = await schemaFile(this.node.layout.release(url)).read()
    if (!schemas || Buffer.byteLength(JSON.stringify(schemas)) <= MAX_SCHEMA_BYTES) return schemas
    this.node.log.warn(`The schemas of ${url} exceed ${MAX_SCHEMA_BYTES} bytes, so the console shows no form for it`)
    return undefined
  }

  /** The master asks for this only once no instance here uses the release. */
  private async remove(url: string): Promise<void> {
    const { layout, records, log } = this.node
    this.attempts.delete(url)
    this.known.delete(url)
    await records.forgetRelease(url)
    await removeTree(layout.release(url))
    await removeTree(layout.buildLogs(url))
    log.info(`Deleted ${url}`)
    await this.report({ release: url, status: 'destroyed', message: '' })
  }

  private async report(report: ReleaseReport): Promise<void> {
    try {
      await this.node.master.reportRelease(this.node.computer, report)
    } catch (error) {
      // The order has changed meanwhile, and the next poll says how.
      if (errorCode(error) !== 'NO_SUPPLY') throw error
    }
  }

  private async install(url: string, signal: AbortSignal): Promise<void> {
    const { records, tools, log } = this.node
    const present = await this.describe(url)
    // A built-in release is part of the program, and changes with it.
    if (present && (!url.startsWith('builtin:') || present.build === tools.build)) return

    if (!/^((builtin|file|https?):|\/)/.test(url)) {
      throw new Error(`${url} is not a release's URL. Supply a builtin:, file:, http: or https: URL.`)
    }
    await this.warningsOf(url).write({ message: await this.build(url, signal) })
    await records.saveRelease(url, tools.build)
    await this.describe(url)
    log.info(`Installed ${url}`)
    this.onInstalled()
  }

  /** Returns its warnings. */
  private async build(url: string, signal: AbortSignal): Promise<string> {
    const { layout, tools, runner } = this.node
    const [directory, logs] = [layout.release(url), layout.buildLogs(url)]
    await mkdir(directory, { recursive: true })
    await mkdir(logs, { recursive: true, mode: 0o700 })
    const onLog = (text: string): void => appendToProfileLog(logs, text)
    noteInProfileLog(logs, 'Building the release.')
    try {
      const { message } = await runProfileProcess({ profile: url, directory, tools }, { runner, signal, onLog })
      noteInProfileLog(logs, 'It is built.')
      return message
    } catch (error) {
      noteInProfileLog(logs, describeError(error))
      throw error
    }
  }
}
