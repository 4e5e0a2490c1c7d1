import { mkdir } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { STEP_LIMIT_MS } from '#client/backup'
import { exists, renameDurably } from '#runtime/files'
import { runOrFail } from '#runtime/programs'
import { removeTree } from '#runtime/remove-tree'
import { liveJson } from '#runtime/schema'
import type { RunningService } from '#runtime/service'
import { ImportSettings, Version } from '#types/backup'
import { Gate } from './gate.ts'
import { Member } from './member.ts'
import { flushFileSystem, pullVerified } from './rsync.ts'

/** The standby's end: pulls a version from its PBS, verifies it, and runs the importer on it. */
class Importer {
  private readonly current: string
  /** The last good copy, kept here while a new one is applied. */
  private readonly previous: string
  private readonly scratch: string

  constructor(private readonly member: Member<ImportSettings>) {
    this.current = member.settings()['backup-directory']
    this.previous = join(dirname(this.current), `.${basename(this.current)}.previous`)
    this.scratch = join(dirname(this.current), `.${basename(this.current)}.scratch`)
  }

  async apply(version: Version): Promise<void> {
    const { state, settings, signal } = this.member
    if ((await state.get('applied'))?.takenAt === version.takenAt) return
    await this.restorePrevious()
    await this.member.callPeer(settings().pbs, (from) =>
      pullVerified({ from, version, into: this.scratch, basis: this.current, signal }),
    )

    // Until the importer has ended well, this standby holds no whole version.
    await state.unset('applied')
    await mkdir(this.current, { recursive: true })
    await renameDurably(this.current, this.previous)
    try {
      await renameDurably(this.scratch, this.current)
      const { importer } = settings()
      await runOrFail(basename(importer), [importer], { timeoutMs: STEP_LIMIT_MS, signal })
      await flushFileSystem(this.current, signal)
    } catch (error) {
      await this.restorePrevious()
      throw error
    }
    await renameDurably(this.previous, this.scratch)
    await state.set('applied', version)
    await removeTree(this.scratch)
  }

  /** Undoes an import that failed, or that a crash cut short. */
  async restorePrevious(): Promise<void> {
    if (!(await exists(this.previous))) return
    await removeTree(this.current)
    await renameDurably(this.previous, this.current)
  }
}

export async function startImport(settingsFile: string): Promise<RunningService> {
  const member = await Member.open(liveJson(settingsFile, ImportSettings))
  const importer = new Importer(member)
  const gate = new Gate()
  await importer.restorePrevious()

  member.app.post(
    '/v1/imports',
    { config: { access: ['pbs'] }, schema: { body: Version } },
    async ({ body }, reply) => {
      await gate.write(() => importer.apply(body))
      return reply.status(204).send()
    },
  )
  await member.listen()

  return { stop: () => member.stop(() => gate.drained()) }
}
