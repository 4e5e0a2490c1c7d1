import { mkdir } from 'node:fs/promises'
import { basename } from 'node:path'
import { describeError, UserError } from '#runtime/errors'
import { isTrue } from '#runtime/formats/flags'
import { randomToken } from '#runtime/secrets'
import { exists } from '#runtime/system/files'
import { SECOND } from '#runtime/time'
import type { ExportSettings, Version } from '#types/backup'
import { buildManifest, type Manifest } from '../files/manifest.ts'
import type { MemberContext } from '../member/context.ts'
import { callPeer, peersIn } from '../member/peers.ts'
import { runReleaseScript } from '../scripts/run.ts'
import { limitWarnings } from '../scripts/warnings.ts'
import type { ServeFolder } from '../transfer/daemon.ts'
import { detectWrites } from './detect-writes.ts'
import { omissionsFileOf, recordOmissions } from './omissions.ts'
import { ReadWriteLock } from './read-write-lock.ts'

const SLOW_PULL_GRACE_MS = 3 * SECOND
/** Each epoch starts above all the ids that an earlier active instance can have given to any PBS. */
const IDS_PER_EPOCH = 1_000_000

export interface ExportResult {
  version: Version
  /** One sentence for each PBS. */
  notifications: string[]
}

function noOutputError(message: string, remedy: string): UserError {
  return new UserError({ code: 'NO_OUTPUT', status: 500, message, remedy })
}

/**
 * Takes the backups of the active instance, which is the first step on a backup's way.
 *
 * An export runs the release's exporter under the write lock, hashes the backup folder into a manifest, stores the
 * resulting version as `held`, and notifies each PBS. Each PBS then pulls the folder under the read lock
 * (server/pull-backup.ts). Only the held version can be pulled, and none is held from the start of an export until it
 * has succeeded, so the files of a failed or interrupted export never leave this instance.
 */
export class BackupExporter {
  readonly folderLock = new ReadWriteLock(SLOW_PULL_GRACE_MS)
  /**
   * The reason why the last export failed. It is kept in memory too, since a full disk may keep it from being stored.
   */
  failure: string | undefined
  /** The hashes of the last export's files, by their stamps. */
  private hashes: Manifest['byStamp'] = new Map()
  private queuedExport: Promise<Version> | undefined
  private queuedFailsPromise = false
  /** The history of the backups, unless one has been begun before. */
  private readonly newHistory = randomToken(16)

  private constructor(
    private readonly member: MemberContext<ExportSettings>,
    private readonly onBegin: () => void,
  ) {}

  /** `onBegin` is called under the write lock, at the start of each export that a schedule or a caller has asked for. */
  static async open(member: MemberContext<ExportSettings>, onBegin: () => void): Promise<BackupExporter> {
    const exporter = new BackupExporter(member, onBegin)
    const unfinished = await member.state.get('unfinished')
    exporter.failure = unfinished ? `The export of ${unfinished} was interrupted.` : await member.state.get('failure')
    return exporter
  }

  /** Takes a backup that begins after this call. Callers share an export that has not begun, so that none pile up. */
  take({ failsPromise = true } = {}): Promise<Version> {
    this.queuedFailsPromise ||= failsPromise
    this.queuedExport ??= this.folderLock.write(() => {
      const isAskedFor = this.queuedFailsPromise
      this.queuedExport = undefined
      this.queuedFailsPromise = false
      if (isAskedFor) this.onBegin()
      return this.export({ failsPromise: isAskedFor })
    })
    return this.queuedExport
  }

  /** Takes a backup, and notifies the PBSes. */
  async run(): Promise<ExportResult> {
    return { version: await this.take(), notifications: await this.notifyAll() }
  }

  /**
   * Takes the first backup of this epoch, unless the epoch has one already. A failure does not fail the promise, since
   * a new service may have nothing to export yet.
   */
  async runFirst(): Promise<void> {
    await this.folderLock.write(async () => {
      const held = await this.member.state.get('held')
      if (!held || held.id <= this.idFloor()) await this.export({ failsPromise: false })
    })
    await this.notifyAll()
  }

  async serveHeld(id: number, serve: ServeFolder): Promise<void> {
    await this.folderLock.read(async (cutOff) => {
      if ((await this.member.state.get('held'))?.id !== id) throw new Error(`backup ${id} is not the current one`)
      const folder = this.member.settings()['backup-directory']
      const omissions = omissionsFileOf(folder)
      await serve(folder, cutOff, (await exists(omissions)) ? omissions : undefined)
    })
  }

  /** Returns the last export that was begun, or the id 0. A promoted standby goes on from the last that it knows of. */
  async lastBegun(): Promise<Pick<Version, 'id' | 'history'>> {
    const { state } = this.member
    const { id = 0, history = this.newHistory } = (await state.get('last')) ?? (await state.get('held')) ?? {}
    return { id, history }
  }

  /** Returns the number above which the ids of this epoch start. */
  private idFloor(): number {
    return Math.max(0, Number(this.member.settings().epoch) - 1) * IDS_PER_EPOCH
  }

  private async export({ failsPromise }: { failsPromise: boolean }): Promise<Version> {
    const { state, signal } = this.member
    const takenAt = new Date().toISOString()
    const start = performance.now()
    try {
      const before = await this.lastBegun()
      const last = { id: Math.max(before.id, this.idFloor()) + 1, history: before.history }
      // The folder is about to change, so nothing may be pulled from it until `held` is set again.
      await state.set({ last, held: undefined, unfinished: takenAt })
      const { manifest, warnings } = await this.fillFolder()
      const { digest, linksDigest, files, bytes, largest, hasHoles } = manifest
      const durationMs = Math.round(performance.now() - start)
      const version: Version = { ...last, takenAt, digest, linksDigest, files, bytes, largest, hasHoles, durationMs }
      if (warnings.length > 0) version.warnings = warnings
      await state.set({ held: version, unfinished: undefined, failure: undefined })
      this.failure = undefined
      return version
    } catch (cause) {
      signal.throwIfAborted()
      const message = `The export of ${takenAt} failed: ${describeError(cause)}`
      if (failsPromise) this.failure = message
      await state.set({ failure: this.failure, unfinished: undefined }).catch(() => undefined)
      throw new UserError({ code: 'EXPORT_FAILED', status: 500, message, cause })
    }
  }

  private async fillFolder(): Promise<{ manifest: Manifest; warnings: string[] }> {
    const { exporter, 'backup-directory': folder, 'allow-empty': allowsEmpty } = this.member.settings()
    const limits = this.member.limits()
    await mkdir(folder, { recursive: true })
    let warnings: string[] = []
    const hasWritten = await detectWrites(folder, async () => {
      warnings = await runReleaseScript(exporter, this.member.settings()['state-directory'], limits)
    })
    if (!hasWritten) {
      const remedy = 'If what lies there is up to date, have it touch that folder.'
      throw noOutputError(`${basename(exporter)} wrote nothing into ${folder}.`, remedy)
    }
    const manifest = await buildManifest(folder, { ...limits, lastExportHashes: this.hashes })
    this.hashes = manifest.byStamp
    warnings = limitWarnings([...(await recordOmissions(folder, manifest)), ...warnings])
    if (manifest.bytes > 0 || isTrue(allowsEmpty)) return { manifest, warnings }
    const remedy = 'If that can be a whole backup, set allow-empty = true in [resilient].'
    throw noOutputError(`${basename(exporter)} left not one byte in ${folder}.`, remedy)
  }

  private notifyAll(): Promise<string[]> {
    return Promise.all(peersIn(this.member.settings().pbs).map((pbs) => this.notify(pbs)))
  }

  private async notify(pbs: string): Promise<string> {
    try {
      await callPeer(this.member.settings(), pbs, (client) => client.notifyPbs(this.member.signal))
      return `Notified ${pbs}.`
    } catch (error) {
      return `Could not notify ${pbs}, which will catch up by itself: ${describeError(error)}`
    }
  }
}
