import { startLoop } from '#runtime/async/loop'
import { describeError } from '#runtime/errors'
import { hasPassword } from '#runtime/http/basic-auth'
import { liveJson } from '#runtime/system/live-json'
import type { RunningService } from '#runtime/system/service'
import { MINUTE, SECOND } from '#runtime/time'
import { PbsSettings } from '#types/backup'
import { Archive } from '../archive/archive.ts'
import { MemberContext } from '../member/context.ts'
import { runOnSchedule } from '../member/schedule.ts'
import { serveMember } from '../member/server.ts'
import { Adoption } from './adoption.ts'
import type { JobRequestKind } from './equeue.ts'
import { PbsHealth, verifySchedule } from './health.ts'
import { LogHistory } from './log-history.ts'
import { PullAccess } from './pull-access.ts'
import { PullBackupServer } from './pull-backup.ts'
import { addPbsRoutes } from './routes.ts'

export async function startPbs(settingsFile: string): Promise<RunningService> {
  const member = await MemberContext.open(liveJson(settingsFile, PbsSettings))
  const { state, settings, log } = member
  const pbs = new PullBackupServer(member, await Archive.open(settings()['backup-directory']))
  // Later starts write nothing, so that they work on a full disk.
  if (!(await state.get('startedAt'))) await state.set({ startedAt: Date.now() })
  const health = new PbsHealth(pbs, (await state.get('startedAt')) ?? 0)
  const logHistory = await LogHistory.open(member)
  const pullAccess = new PullAccess(pbs, logHistory.staging)

  // This loop makes up for a lost notification, and for whatever happened while this PBS was down.
  let kind: JobRequestKind = 'urgent'
  const catchUp = startLoop({ task: 'catch up', log, maxRetryMs: 10 * SECOND }, async () => {
    const due = kind
    kind = 'routine'
    try {
      await pbs.catchUp(due)
      health.catchUpFailure = undefined
      return MINUTE
    } catch (error) {
      health.catchUpFailure = `It cannot catch up: ${describeError(error)}`
      throw error
    }
  })
  const verification = runOnSchedule(member, () => verifySchedule(settings()), pbs.verify)
  const adoption = new Adoption(pbs).loop

  return serveMember(member, {
    addRoutes(app) {
      addPbsRoutes(app, pbs, { health, pullAccess, catchUp, logHistory })
    },
    failure: async () => (await health.failure()) ?? logHistory.failure,
    onNewSettings() {
      kind = 'urgent'
      catchUp.wake()
      verification.wake()
      adoption.wake()
      logHistory.onNewSettings()
    },
    stopWork: () =>
      Promise.all([catchUp.stop(), verification.stop(), adoption.stop(), logHistory.stop(), pbs.queue.stop()]),
    versionSource: pullAccess.versionSource,
    measures: health.measures(),
    roleByPassword: (request) => (hasPassword(request, 'feed', settings()['feed-password']) ? 'reader' : undefined),
  })
}
