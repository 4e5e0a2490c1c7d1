import { formatBytes, formatCount } from '#runtime/formats/units'
import { liveJson } from '#runtime/system/live-json'
import type { RunningService } from '#runtime/system/service'
import { ExportSettings, type ExportStatus, Version } from '#types/backup'
import { MemberContext } from '../member/context.ts'
import { backupSchedule, nextScheduledRun, runOnSchedule } from '../member/schedule.ts'
import { serveMember } from '../member/server.ts'
import { BackupExporter, type ExportResult } from './exporter.ts'

function describeExport({ version, notifications }: ExportResult): string {
  const lines =
    notifications.length > 0 ? notifications : ['There is no PBS to notify: this backup is kept nowhere else.']
  const headline = `Exported backup ${version.id}: ${formatCount(version.files, 'file')}, ${formatBytes(version.bytes)}.`
  const warnings = (version.warnings ?? []).map((warning) => `Warning: ${warning}`)
  return `${[headline, ...warnings, ...lines].join('\n')}\n`
}

export async function startExport(settingsFile: string): Promise<RunningService> {
  const member = await MemberContext.open(liveJson(settingsFile, ExportSettings))
  const { state, settings, log } = member
  const exporter = await BackupExporter.open(member)
  const runAndLog = async (): Promise<void> => log.info(describeExport(await exporter.run()))
  // A run that was killed counts as a missed one.
  if (await state.get('unfinished')) await state.set({ scheduledUntil: 0 })
  const schedule = runOnSchedule(member, () => backupSchedule(settings()), runAndLog)

  return serveMember(member, {
    addRoutes(app) {
      app.post('/v1/exports', { config: { access: ['self', 'master'] } }, async ({ headers }) => {
        const result = await exporter.run()
        return headers.accept === 'text/plain' ? describeExport(result) : result.version
      })
      app.post('/v1/exports/first', { config: { access: ['master'] } }, async (_request, reply) => {
        await exporter.runFirst()
        return reply.status(204).send()
      })
      app.post('/v1/receipts', { config: { access: ['pbs'] }, schema: { body: Version } }, async ({ body }, reply) => {
        if ((await state.get('held'))?.id === body.id) exporter.folderLock.markDelivered()
        return reply.status(204).send()
      })
      app.get('/v1/exports/latest', { config: { access: ['pbs'] } }, async (): Promise<ExportStatus> => {
        const held = await state.get('held')
        if (!held) return { ready: null }
        const { linksDigest, ...ready } = held
        return { ready, linksDigest }
      })
    },
    async failure() {
      // An unusable schedule throws, and so fails the promise.
      nextScheduledRun(backupSchedule(settings()), Date.now())
      return exporter.failure
    },
    onNewSettings: () => schedule.wake(),
    stopWork: () => Promise.all([schedule.stop(), exporter.folderLock.drained()]),
    versionSource: exporter.versionSource,
    measures: [
      {
        name: 'slapstack_export',
        help: 'Whether the last export failed.',
        read: () => ({ failed: Number(exporter.failure !== undefined) }),
      },
    ],
  })
}
