import { UserError } from '#runtime/errors'
import { startLoop } from '#runtime/loop'
import { checked, liveJson } from '#runtime/schema'
import type { RunningService } from '#runtime/service'
import { MINUTE } from '#runtime/time'
import { ExportStatus, PbsSettings, type PbsStatus, type Version } from '#types/backup'
import { Archive } from './archive.ts'
import { Equeue } from './equeue.ts'
import { Member } from './member.ts'
import { expiredVersions, parseRetention } from './retention.ts'
import { pullVerified } from './rsync.ts'

/** About 15 s of retries, so that a peer's restart is not reported as a failure. */
const FAILURES_TO_REPORT = 6

function isNew(offered: Version, newest: Version | undefined): boolean {
  if (!newest || offered.id > newest.id) return true
  if (offered.id === newest.id && offered.takenAt === newest.takenAt) return false
  throw new UserError({
    code: 'HISTORY_DIVERGED',
    message: `The export offers backup ${offered.id}, but the archive is already at ${newest.id}. Nothing was pulled.`,
    remedy: 'The export has lost its state. Check that it still has its data before you run more backups.',
  })
}

/** The pull-backup server. Both of its jobs compare what is with what should be, so either may run at any time. */
class PullBackup {
  readonly queue: Equeue<'pull' | 'push'>

  constructor(
    private readonly member: Member<PbsSettings>,
    private readonly archive: Archive,
  ) {
    const handlers = {
      pull: (signal: AbortSignal) => this.pull(signal),
      push: (signal: AbortSignal) => this.push(signal),
    }
    this.queue = new Equeue(member.state.db, handlers, member.settings()['log-file'], member.log)
  }

  async status(): Promise<PbsStatus> {
    return {
      versions: await this.archive.versions(),
      applied: (await this.member.state.get('applied'))?.id ?? 0,
      failure: (await this.failure(1)) ?? null,
    }
  }

  async failure(minimumTries: number): Promise<string | undefined> {
    const job = (await this.queue.jobs()).find(({ failures }) => failures >= minimumTries)
    return job && `The ${job.name} fails: ${job.error}`
  }

  private async pull(signal: AbortSignal): Promise<string | undefined> {
    const { member, archive } = this
    if (!member.settings().export) return undefined
    const pulled = await member.callPeer(member.settings().export, async (from) => {
      const { ready: version } = checked(ExportStatus, await from.exportStatus(signal), "The export's answer")
      const newest = (await archive.versions()).at(-1)
      if (!version || !isNew(version, newest)) return undefined
      const basis = newest && archive.dataOf(newest.id)
      await archive.add(version, (into) => pullVerified({ from, version, into, basis, signal }))
      return version
    })
    if (!pulled) return undefined
    await this.queue.request('push', 'news')
    await this.prune()
    return `archived backup ${pulled.id}, verified: ${pulled.files} files, ${pulled.bytes} bytes`
  }

  private async prune(): Promise<void> {
    const retention = parseRetention(this.member.settings().retention)
    for (const { id } of expiredVersions(await this.archive.versions(), retention, Date.now()))
      await this.archive.remove(id)
  }

  private async push(signal: AbortSignal): Promise<string | undefined> {
    const { state, settings } = this.member
    const newest = (await this.archive.versions()).at(-1)
    if (!newest || !settings().import) return undefined
    // The import is asked even if it was up to date, since it may have been replaced.
    await this.member.callPeer(settings().import, (standby) => standby.runImport(newest, signal))
    if ((await state.get('applied'))?.id === newest.id) return undefined
    await state.set('applied', newest)
    return `the import has applied backup ${newest.id}`
  }
}

export async function startPbs(settingsFile: string): Promise<RunningService> {
  const member = await Member.open(liveJson(settingsFile, PbsSettings))
  const { app, settings, log } = member
  const archive = await Archive.open(settings()['backup-directory'])
  const pbs = new PullBackup(member, archive)

  app.post('/v1/notifications', { config: { access: ['export'] } }, async (_request, reply) => {
    await pbs.queue.request('pull', 'news')
    return reply.status(204).send()
  })
  app.get('/v1/status', { config: { access: ['self', 'master'] } }, () => pbs.status())
  member.offersVersions('import', (id, send) => send(archive.dataOf(id)))
  member.promises(() => {
    parseRetention(settings().retention)
    return pbs.failure(FAILURES_TO_REPORT)
  })
  await member.listen()

  // The safety net for a lost notification, and for whatever happened while this PBS was down.
  let kind: 'news' | 'routine' = 'news'
  const catchUp = startLoop({ task: 'queue a catch-up', log }, async () => {
    await pbs.queue.request('pull', kind)
    await pbs.queue.request('push', kind)
    kind = 'routine'
    return MINUTE
  })

  return { stop: () => member.stop(() => Promise.all([catchUp.stop(), pbs.queue.stop()])) }
}
