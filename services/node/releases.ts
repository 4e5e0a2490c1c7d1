import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import type { AgentClient } from '#client/agent'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { exists } from '#runtime/files'
import type { Logger } from '#runtime/log'
import { type Loop, startLoop } from '#runtime/loop'
import { removeTree } from '#runtime/remove-tree'
import { DAY, MINUTE } from '#runtime/time'
import type { ReleaseReport } from '#types/computer'
import type { Layout } from './layout.ts'
import { runProfileProcess } from './profile-process.ts'
import type { Tools } from './program-copy.ts'
import type { Records } from './records.ts'

export interface Surroundings {
  computer: string
  layout: Layout
  records: Records
  master: AgentClient
  tools: Tools
  log: Logger
}

export interface InstalledRelease {
  profile: string
  build: string
}

/** Builds the releases that an administrator supplied, and no other: a build runs with the agent's rights. */
export class Releases {
  private readonly wanted = new Map<string, boolean>()
  private readonly loops = new Map<string, Loop>()
  private readonly attempts = new Map<string, Promise<void>>()

  constructor(
    private readonly node: Surroundings,
    private readonly onInstalled: () => void,
  ) {}

  /** Installs a release, or deletes it. */
  want(url: string, wanted: boolean): void {
    this.wanted.set(url, wanted)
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
    const build = await this.node.records.releaseBuild(url)
    if (build) return { build, profile: this.profileOf(url) }
    throw new UserError({
      code: 'NOT_SUPPLIED',
      message: `The release ${url} is not supplied on ${this.node.computer}.`,
      remedy: 'An administrator does that with "slapstack supply".',
    })
  }

  async stop(): Promise<void> {
    await Promise.all([...this.loops.values()].map((loop) => loop.stop()))
  }

  private profileOf(url: string): string {
    return join(this.node.layout.release(url), 'instance.cfg')
  }

  private async supply(url: string, signal: AbortSignal): Promise<void> {
    const attempt = this.install(url, signal)
    this.attempts.set(url, attempt)
    try {
      await attempt
    } catch (error) {
      signal.throwIfAborted()
      await this.report({ release: url, status: 'error', message: describeError(error) })
      throw error
    }
    await this.report({ release: url, status: 'ok', message: '' })
  }

  /** The master asks for this only once no instance here uses the release. */
  private async remove(url: string): Promise<void> {
    const { layout, records, log } = this.node
    this.attempts.delete(url)
    await records.forgetRelease(url)
    await removeTree(layout.release(url))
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
    const { layout, records, tools, log } = this.node
    const build = await records.releaseBuild(url)
    // A built-in release is part of the program, and changes with it.
    const current = url.startsWith('builtin:') ? build === tools.build : build !== undefined
    if (current && (await exists(this.profileOf(url)))) return

    if (!/^(builtin|file|https?):/.test(url)) {
      throw new Error(`${url} is not a release's URL. Supply a builtin:, file:, http: or https: URL.`)
    }
    const directory = layout.release(url)
    await mkdir(directory, { recursive: true })
    await runProfileProcess({ profile: url, directory, tools }, undefined, signal)
    if (!(await exists(this.profileOf(url)))) {
      throw new Error(`${url} wrote no instance.cfg. Give it a part that writes that file into the buildout directory.`)
    }
    await records.saveRelease(url, tools.build)
    log.info(`Installed ${url}`)
    this.onInstalled()
  }
}
