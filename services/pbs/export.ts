import { basename } from 'node:path'
import { STEP_LIMIT_MS } from '#client/backup'
import { describeError } from '#runtime/errors'
import { startLoop } from '#runtime/loop'
import { runOrFail } from '#runtime/programs'
import { liveJson } from '#runtime/schema'
import type { RunningService } from '#runtime/service'
import { MINUTE } from '#runtime/time'
import { ExportSettings, type ExportStatus, type Version } from '#types/backup'
import { Gate } from './gate.ts'
import { buildManifest } from './manifest.ts'
import { Member, peersIn } from './member.ts'
import { nextRun } from './schedule.ts'

interface Export {
  version: Version
  /** One sentence for each PBS. */
  notifications: string[]
}

/** The active instance's end: runs the exporter, and holds its output still for each PBS to pull. */
class Exporter {
  readonly gate = new Gate()

  constructor(private readonly member: Member<ExportSettings>) {}

  async run(): Promise<Export> {
    const version = await this.gate.write(() => this.export())
    const notifications = await Promise.all(peersIn(this.member.settings().pbs).map((pbs) => this.notify(pbs)))
    return { version, notifications }
  }

  serve(id: number, send: (directory: string) => Promise<void>): Promise<void> {
    return this.gate.read(async () => {
      if ((await this.member.state.get('ready'))?.id !== id) throw new Error(`backup ${id} is not the current one`)
      await send(this.member.settings()['backup-directory'])
    })
  }

  private async export(): Promise<Version> {
    const { state, settings, signal } = this.member
    const { exporter, 'backup-directory': directory } = settings()
    const id = ((await state.get('lastId')) ?? 0) + 1
    const takenAt = new Date().toISOString()
    await state.set('lastId', id)
    // From here on the folder is in flux, and nothing may be pulled from it.
    await state.unset('ready')
    try {
      await runOrFail(basename(exporter), [exporter], { timeoutMs: STEP_LIMIT_MS, signal })
      const { digest, files, bytes } = await buildManifest(directory)
      const version = { id, takenAt, digest, files, bytes }
      await state.set('ready', version)
      await state.unset('failure')
      return version
    } catch (error) {
      if (!signal.aborted) await state.set('failure', `The export of ${takenAt} failed: ${describeError(error)}`)
      throw error
    }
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

function describeExport({ version, notifications }: Export): string {
  const lines =
    notifications.length > 0 ? notifications : ['There is no PBS to notify: this backup is kept nowhere else.']
  return `Exported backup ${version.id}: ${version.files} files, ${version.bytes} bytes.\n${lines.join('\n')}\n`
}

export async function startExport(settingsFile: string): Promise<RunningService> {
  const member = await Member.open(liveJson(settingsFile, ExportSettings))
  const { app, state, settings, log } = member
  const exporter = new Exporter(member)

  app.post('/v1/exports', { config: { access: ['self', 'master'] } }, async ({ headers }) => {
    const result = await exporter.run()
    return headers.accept === 'text/plain' ? describeExport(result) : result.version
  })
  app.get('/v1/exports/latest', { config: { access: ['pbs'] } }, async (): Promise<ExportStatus> => {
    return { ready: (await state.get('ready')) ?? null }
  })
  member.offersVersions('pbs', (id, send) => exporter.serve(id, send))
  member.promises(() => {
    nextRun(settings().schedule, Date.now())
    return state.get('failure')
  })
  await member.listen()

  // It looks at least every minute, since the schedule may have been changed.
  let checkedUntil = Date.now()
  const schedule = startLoop({ task: 'run the scheduled export', log, maxRetryMs: MINUTE }, async () => {
    const now = Date.now()
    const due = nextRun(settings().schedule, checkedUntil) <= now
    checkedUntil = now
    if (due) log.info(describeExport(await exporter.run()))
    return Math.max(0, Math.min(MINUTE, nextRun(settings().schedule, now) - Date.now()))
  })

  return { stop: () => member.stop(() => Promise.all([schedule.stop(), exporter.gate.drained()])) }
}
