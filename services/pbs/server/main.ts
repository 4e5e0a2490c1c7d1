import { startLoop } from '#runtime/async/loop'
import { describeError } from '#runtime/errors'
import { hasPassword } from '#runtime/http/basic-auth'
import { liveJson } from '#runtime/system/live-json'
import type { RunningService } from '#runtime/system/service'
import { MINUTE, SECOND } from '#runtime/time'
import { PbsSettings } from '#types/backup'
import { Archive } from '../archive/archive.ts'
import { Member } from '../member/context.ts'
import { followSchedule } from '../member/schedule.ts'
import { Health, verifySchedule } from './health.ts'
import { PullBackup } from './pull-backup.ts'
import { addPbsRoutes, Lending } from './routes.ts'

export async function startPbs(settingsFile: string): Promise<RunningService> {
  const member = await Member.open(liveJson(settingsFile, PbsSettings))
  const { state, settings, log } = member
  const pbs = new PullBackup(member, await Archive.open(settings()['backup-directory']))
  // Later starts write nothing, so that they work on a full disk.
  if (!(await state.get('startedAt'))) await state.set({ startedAt: Date.now() })
  const health = new Health(pbs, (await state.get('startedAt')) ?? 0)
  const lending = new Lending(pbs)

  // The safety net for a lost notification, and for whatever happened while this PBS was down.
  let kind: 'news' | 'routine' = 'news'
  const catchUp = startLoop({ task: 'catch up', log, maxRetryMs: 10 * SECOND }, async () => {
    const due = kind
    kind = 'routine'
    try {
      await pbs.catchUp(due)
      health.trouble = undefined
      return MINUTE
    } catch (error) {
      health.trouble = `It cannot catch up: ${describeError(error)}`
      throw error
    }
  })
  const verifying = followSchedule(member, () => verifySchedule(settings()), pbs.verify)

  await member.serve({
    addRoutes: (app) => addPbsRoutes(app, pbs, { health, lending, catchUp }),
    failure: () => health.failure(),
    onNewSettings() {
      kind = 'news'
      catchUp.wake()
      verifying.wake()
    },
    versions: lending.versions,
    measures: health.measures(),
    roleOfStranger: (request) => (hasPassword(request, 'feed', settings()['feed-password']) ? 'reader' : undefined),
  })

  return { stop: () => member.stop(() => Promise.all([catchUp, verifying, pbs.queue].map((loop) => loop.stop()))) }
}
