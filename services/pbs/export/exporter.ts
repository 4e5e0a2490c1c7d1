import { mkdir } from 'node:fs/promises'
import { basename } from 'node:path'
import { describeError, UserError } from '#runtime/errors'
import { isTrue } from '#runtime/formats/flags'
import { randomToken } from '#runtime/secrets'
import { exists } from '#runtime/system/files'
import { SECOND } from '#runtime/time'
import type { ExportSettings, Version } from '#types/backup'
import { buildManifest, type Manifest } from '../manifest.ts'
import { type Member, peersIn, type VersionSource } from '../member/context.ts'
import { runScript } from '../scripts/run.ts'
import { limitWarnings } from '../scripts/warnings.ts'
import { leavesTraces } from './detect-writes.ts'
import { omissionsFileOf, recordOmissions } from './omissions.ts'
import { Stillness } from './read-write-lock.ts'

const LAGGARD_GRACE_MS = 3 * SECOND
/** Each epoch starts above all the ids that an earlier active instance can have given to any PBS. */
const IDS_PER_EPOCH = 1_000_000

export interface Export {
  version: Version
  /** One sentence for each PBS. */
  notifications: string[]
}

function noOutput(message: string, remedy: string): UserError {
  return new UserError({ code: 'NO_OUTPUT', status: 500, message, remedy })
}

/** The active instance's end: runs the exporter, and holds its output still for each PBS to pull. */
export class Exporter {
  readonly stillness = new Stillness(LAGGARD_GRACE_MS)
  /** Kept here too, since a full disk may keep it from being stored. */
  failure: string | undefined
  /** The hashes of the last export's files, by their stamps. */
  private hashes: Manifest['byStamp'] = new Map()
  private next: Promise<Version> | undefined

  private constructor(private readonly member: Member<ExportSettings>) {}

  static async open(member: Member<ExportSettings>): Promise<Exporter> {
    const exporter = new Exporter(member)
    const unfinished = await member.state.get('unfinished')
    exporter.failure = unfinished ? `The export of ${unfinished} was interrupted.` : await member.state.get('failure')
    return exporter
  }

  /** Callers share an export that has not begun, so each gets one that begins after its call, and none pile up. */
  async run(): Promise<Export> {
    this.next ??= this.stillness.write(() => {
      this.next = undefined
      return this.export()
    })
    return { version: await this.next, notifications: await this.notifyAll() }
  }

  /**
   * Takes the first backup of this epoch, unless one has been taken, so it never comes after one that the owner asked
   * for. Its failure fails no promise, since a new service may have nothing to export yet.
   */
  async runFirst(): Promise<void> {
    await this.stillness.write(async () => {
      const held = await this.member.state.get('held')
      if (!held || held.id <= this.idFloor()) await this.export({ failsPromise: false })
    })
    await this.notifyAll()
  }

  readonly versions: VersionSource = async ({ role }, id, serve) => {
    if (role !== 'pbs') throw new Error('the caller may not pull')
    await this.stillness.read(async (cutOff) => {
      if ((await this.member.state.get('held'))?.id !== id) throw new Error(`backup ${id} is not the current one`)
      const folder = this.member.settings()['backup-directory']
      const omissions = omissionsFileOf(folder)
      await serve(folder, cutOff, (await exists(omissions)) ? omissions : undefined)
    })
  }

  private idFloor(): number {
    return Math.max(0, Number(this.member.settings().epoch) - 1) * IDS_PER_EPOCH
  }

  private async export({ failsPromise = true } = {}): Promise<Version> {
    const { state, signal } = this.member
    const takenAt = new Date().toISOString()
    const start = performance.now()
    try {
      // A promoted standby goes on from the backup that it has applied.
      const before = (await state.get('last')) ?? (await state.get('held'))
      const last = { id: Math.max(before?.id ?? 0, this.idFloor()) + 1, history: before?.history ?? randomToken(16) }
      // From here on the folder is in flux, and nothing may be pulled from it.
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
    const hasWritten = await leavesTraces(folder, async () => {
      warnings = await runScript(exporter, this.member.settings()['state-directory'], limits)
    })
    if (!hasWritten) {
      const remedy = 'If what lies there is up to date, have it touch that folder.'
      throw noOutput(`${basename(exporter)} wrote nothing into ${folder}.`, remedy)
    }
    const manifest = await buildManifest(folder, { ...limits, lastExport: this.hashes })
    this.hashes = manifest.byStamp
    warnings = limitWarnings([...(await recordOmissions(folder, manifest)), ...warnings])
    if (manifest.bytes > 0 || isTrue(allowsEmpty)) return { manifest, warnings }
    const remedy = 'If that can be a whole backup, set allow-empty = true in [resilient].'
    throw noOutput(`${basename(exporter)} left not one byte in ${folder}.`, remedy)
  }

  private notifyAll(): Promise<string[]> {
    return Promise.all(peersIn(this.member.settings().pbs).map((pbs) => this.notify(pbs)))
  }

  private async notify(pbs: string): Promise<string> {
    try {
      await this.member.callPeer(pbs, (client) => client.notifyPbs(this.member.signal))
      return `Notified ${pbs}.`
    } catch (error) {
      return `Could not notify ${pbs}, which will catch up by itself: ${describeError(error)}`
    }
  }
}
