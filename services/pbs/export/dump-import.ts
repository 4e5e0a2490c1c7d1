import { open, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { describeError, UserError } from '#runtime/errors'
import { isTrue } from '#runtime/formats/flags'
import type { Server } from '#runtime/http/server'
import { ensureDirectory } from '#runtime/system/directories'
import { hashFile, readIfExists } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import type { ExportSettings } from '#types/backup'
import { type DumpImport, DumpImportOrder, DumpPart, PART_BODY_LIMIT } from '#types/dump-import'
import { STEP_LIMIT_MS } from '#types/resilience'
import type { MemberContext } from '../member/context.ts'
import { runReleaseScript } from '../scripts/run.ts'
import type { ReadWriteLock } from './read-write-lock.ts'

function refusal(message: string, remedy: string): UserError {
  return new UserError({ code: 'IMPORT_REFUSED', status: 409, message, remedy })
}

/** Receives a dump that was made elsewhere, and has the release load it into the running database. */
export class DumpImporter {
  private status: DumpImport = { id: null, state: 'none', message: '', warnings: [] }
  private abandonment: NodeJS.Timeout | undefined

  private constructor(
    private readonly member: MemberContext<ExportSettings>,
    private readonly exportLock: ReadWriteLock,
  ) {}

  static async open(member: MemberContext<ExportSettings>, exportLock: ReadWriteLock): Promise<DumpImporter> {
    const importer = new DumpImporter(member, exportLock)
    await importer.removeFiles()
    return importer
  }

  addRoutes(app: Server): void {
    const config = { access: ['master'] }
    app.post(
      '/v1/dump-import/parts',
      { config, bodyLimit: PART_BODY_LIMIT, schema: { body: DumpPart } },
      async ({ body }) => {
        await this.receive(body)
        return this.status
      },
    )
    app.post('/v1/dump-import', { config, schema: { body: DumpImportOrder } }, async ({ body }) => this.start(body))
    app.get('/v1/dump-import', { config }, async (): Promise<DumpImport> => {
      const { status } = this
      const progress = status.state === 'loading' && (await readIfExists(this.path('progress')))
      return progress ? { ...status, message: progress } : status
    })
  }

  private path(name = ''): string {
    return join(this.member.settings()['state-directory'], 'upload', name)
  }

  /** An import that was killed has left its scratch database too. */
  private async removeFiles(): Promise<void> {
    const home = this.member.settings()['database-directory']
    await removeTree(this.path())
    if (home) await removeTree(join(home, 'load'))
  }

  private requireUpload(id: string): void {
    if (this.status.id === id && this.status.state === 'uploading') return
    throw refusal('Another import has begun, or the service was restarted or moved. Nothing was changed.', 'Try again.')
  }

  private async beginUpload(id: string): Promise<void> {
    if (!isTrue(this.member.settings()['imports-dumps']))
      throw refusal(
        'Only a database imports dumps. Nothing was changed.',
        "Load the data with the service's own client.",
      )
    if (this.status.state === 'loading')
      throw refusal('Another dump is being loaded.', 'Try again once that has ended.')
    this.status = { id, state: 'uploading', message: '', warnings: [] }
    await this.removeFiles()
    await ensureDirectory(this.path())
    clearTimeout(this.abandonment)
    const abandon = (): Promise<void> => this.end('failed', 'The upload was not completed in time.')
    this.abandonment = setTimeout(abandon, STEP_LIMIT_MS).unref()
  }

  private async receive({ id, offset, data }: DumpPart): Promise<void> {
    if (offset === 0) await this.beginUpload(id)
    this.requireUpload(id)
    const file = await open(this.path('dump'), 'a', 0o600)
    try {
      if (offset > (await file.stat()).size)
        throw refusal('A part of the upload is missing.', 'Send the parts in order.')
      // A part may be sent twice.
      await file.truncate(offset)
      await file.writeFile(Buffer.from(data, 'base64'))
    } catch (error) {
      await rm(this.path('dump'))
      throw error instanceof UserError
        ? error
        : refusal(`The dump cannot be stored: ${describeError(error)}`, 'Check the free space.')
    } finally {
      await file.close()
    }
  }

  private start({ id, sha256 }: DumpImportOrder): DumpImport {
    this.requireUpload(id)
    clearTimeout(this.abandonment)
    this.status = { ...this.status, state: 'loading', message: 'Checking the upload.' }
    // No backup is taken meanwhile, since it would hold the half-loaded databases.
    this.exportLock
      .write(() => this.load(sha256))
      .then(
        (warnings) => this.end('done', '', warnings),
        // The script's own words say what is wrong, and its name and status would mean nothing to the owner.
        (error) => this.end('failed', describeError(error).replace(/^\S+ exited with status \d+: /, '')),
      )
    return this.status
  }

  private async load(sha256: string): Promise<string[]> {
    const { 'database-program': program = '', 'state-directory': stateDirectory } = this.member.settings()
    if ((await hashFile(this.path('dump'))) !== sha256)
      throw new Error('The upload is damaged. The database is as it was.')
    return runReleaseScript(program, stateDirectory, this.member.limits(), ['load-dump', this.path('dump')])
  }

  private async end(state: 'done' | 'failed', message: string, warnings: string[] = []): Promise<void> {
    await this.removeFiles().catch((error) => this.member.log.warn(describeError(error)))
    this.status = { id: this.status.id, state, message, warnings }
  }
}
