import { mkdir } from 'node:fs/promises'
import { describeError, UserError } from '#runtime/errors'
import { isTrue } from '#runtime/formats/flags'
import { exists, renameDurably } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import type { ImportSettings, Seed, Version } from '#types/backup'
import { beside } from '../files/paths.ts'
import { buildManifest } from '../manifest.ts'
import type { Member } from '../member/context.ts'
import { flushFileSystem } from '../rsync.ts'
import { runScript } from '../scripts/run.ts'
import { pullVerified } from '../transfer/pull.ts'
import { isSuccessor } from '../transfer/version-order.ts'

/** The standby's end: pulls a version, verifies it, and runs the importer on it. Only one call may run at a time. */
export class Importer {
  /** Why the importer last failed, until it succeeds. */
  failure: string | undefined
  private readonly current: string
  /** The last good copy, kept here while a new one is applied. */
  private readonly previous: string
  private readonly incoming: string
  private readonly outgoing: string

  constructor(private readonly member: Member<ImportSettings>) {
    this.current = member.settings()['backup-directory']
    this.previous = beside(this.current, 'previous')
    this.incoming = beside(this.current, 'incoming')
    this.outgoing = beside(this.current, 'outgoing')
  }

  async apply(version: Version): Promise<void> {
    const { state, settings } = this.member
    const isNew = isSuccessor(version, await state.get('held'))
    if (!isNew && (await state.get('applied'))) return
    const warnings = await this.install({ pbs: settings().pbs, version })
    await state.set({ held: version, applied: version, warnings })
  }

  /** The version is of another tree, so it starts no history here. Returns the importer's warnings. */
  async seed(seed: Seed): Promise<string[]> {
    if (await this.member.state.get('held')) {
      throw new UserError({ code: 'NOT_EMPTY', status: 409, message: 'This import is a standby with data of its own.' })
    }
    return this.install(seed)
  }

  /** Undoes an import that failed or was killed, as far as the backup folder goes, and deletes what was discarded. */
  async tidy(): Promise<void> {
    if (await exists(this.previous)) {
      if (await exists(this.current)) await this.discard(this.current)
      await renameDurably(this.previous, this.current)
    }
    await removeTree(this.outgoing)
  }

  private async install({ pbs, version }: Seed): Promise<string[]> {
    const { member, current, previous, incoming } = this
    const limits = member.limits()
    await this.tidy()
    const basis = { basis: current, basisVersion: await member.state.get('held') }
    await member.callPeer(pbs, (from) => pullVerified({ from, version, into: incoming, ...basis, ...limits }))

    // Until the importer has ended well, this standby holds no whole version.
    if (!isTrue(member.settings().atomic)) await member.state.set({ applied: undefined })
    await mkdir(current, { recursive: true })
    await renameDurably(current, previous)
    let warnings: string[]
    try {
      await renameDurably(incoming, current)
      warnings = await this.runImporter()
      this.failure = undefined
    } catch (error) {
      this.failure = `The import of backup ${version.id} failed: ${describeError(error)}`
      await this.tidy()
      await this.applyHeldAgain().catch((cause) => member.log.warn(`Could not go back: ${describeError(cause)}`))
      throw error
    }
    await this.discard(previous)
    return warnings
  }

  /** A failed importer may have left the data half new. */
  private async applyHeldAgain(): Promise<void> {
    const { state, signal } = this.member
    const held = await state.get('held')
    if (!held || (await state.get('applied'))) return
    if ((await buildManifest(this.current, { signal })).digest !== held.digest)
      throw new Error('the last copy was changed')
    await this.runImporter()
    await state.set({ applied: held })
  }

  private async runImporter(): Promise<string[]> {
    const { member } = this
    const { importer, 'state-directory': stateDirectory } = member.settings()
    const warnings = await runScript(importer, stateDirectory, member.limits())
    await flushFileSystem(this.current, member.signal)
    return warnings
  }

  /** A half-deleted folder must never be taken for a whole one. */
  private async discard(folder: string): Promise<void> {
    await removeTree(this.outgoing)
    await renameDurably(folder, this.outgoing)
  }
}
