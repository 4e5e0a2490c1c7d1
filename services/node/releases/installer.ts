import type { AgentClient } from '#client/apis/agent'
import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { DAY, MINUTE } from '#runtime/time'
import type { ReleaseReport } from '#types/computer'
import { type InstalledRelease, ReleaseStore, type ReleaseStoreContext } from './store.ts'

export interface InstallerContext extends ReleaseStoreContext {
  computer: string
  master: AgentClient
}

/**
 * Installs and deletes releases as the master asks, each in a loop of its own, and reports the outcome. It builds only
 * the releases that an administrator supplied, because a build runs with the agent's rights.
 */
export class ReleaseInstaller {
  private readonly store: ReleaseStore
  private readonly wanted = new Map<string, boolean>()
  /** The releases that the master has asked for again since their last attempt began. */
  private readonly requestedAgain = new Set<string>()
  private readonly failed = new Set<string>()
  private readonly loops = new Map<string, Loop>()
  private readonly attempts = new Map<string, Promise<void>>()

  constructor(
    private readonly node: InstallerContext,
    private readonly onInstalled: () => void,
  ) {
    this.store = new ReleaseStore(node)
  }

  /** Has a release installed in the background, or deleted if it is not wanted. */
  setWanted(url: string, wanted: boolean): void {
    this.wanted.set(url, wanted)
    this.requestedAgain.add(url)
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

  /** Returns an installed release. It waits for a build that is under way, and throws the cause if that failed. */
  async installed(url: string): Promise<InstalledRelease> {
    await this.attempts.get(url)
    const found = await this.store.find(url)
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

  private async supply(url: string, signal: AbortSignal): Promise<void> {
    // The last attempt's error may have reached the master after the new request, and must not pass for its outcome.
    if (this.requestedAgain.delete(url) && this.failed.has(url))
      await this.report({ release: url, status: 'pending', message: 'It is being built again.' })
    this.failed.delete(url)
    const attempt = this.install(url, signal)
    this.attempts.set(url, attempt)
    try {
      await attempt
    } catch (error) {
      signal.throwIfAborted()
      this.failed.add(url)
      // Whoever has asked again waits for the outcome of the next attempt.
      if (!this.requestedAgain.has(url))
        await this.report({ release: url, status: 'error', message: describeError(error) })
      throw error
    }
    const message = await this.store.warningsOf(url)
    await this.report({ release: url, status: 'ok', message, schemas: await this.store.schemasOf(url) })
  }

  private async install(url: string, signal: AbortSignal): Promise<void> {
    if (await this.store.install(url, signal)) this.onInstalled()
  }

  /** The master asks for a removal only once no instance on this computer uses the release. */
  private async remove(url: string): Promise<void> {
    this.attempts.delete(url)
    await this.store.remove(url)
    await this.report({ release: url, status: 'destroyed', message: '' })
  }

  private async report(report: ReleaseReport): Promise<void> {
    try {
      await this.node.master.reportRelease(this.node.computer, report)
    } catch (error) {
      // The supply has changed meanwhile, and the next poll says how.
      if (errorCode(error) !== 'NO_SUPPLY') throw error
    }
  }
}
