import { PassThrough } from 'node:stream'
import * as Type from 'typebox'
import type { Loop } from '#runtime/async/loop'
import { describeError, UserError } from '#runtime/errors'
import type { Server } from '#runtime/http/server'
import { Grant, VerificationOrder, VersionId } from '#types/backup'
import { withVersion } from '../archive/rebuild.ts'
import type { VersionSource } from '../member/context.ts'
import { pack } from '../tar.ts'
import { atomFeed, jobsView } from './feeds.ts'
import type { Health } from './health.ts'
import type { PullBackup } from './pull-backup.ts'

const master = { access: ['master'] }
const watchers = { access: ['self', 'master', 'reader'] }

/** Who may pull which version: the import any, and an instance that is being cloned the one that the master named. */
export class Lending {
  private readonly grants = new Map<string | undefined, number>()

  constructor(private readonly pbs: PullBackup) {}

  grant({ guid, id }: Grant): void {
    this.grants.set(guid, id)
  }

  revoke(guid: string): void {
    this.grants.delete(guid)
  }

  readonly versions: VersionSource = async ({ guid, role }, id, serve) => {
    if (role !== 'import' && this.grants.get(guid) !== id) throw new Error('the caller may not pull')
    await withVersion(this.pbs.archive, id, this.pbs.limits(), serve)
  }
}

function addJobRoutes(app: Server, pbs: PullBackup, catchUp: Loop): void {
  const { queue, journal, member } = pbs
  app.post('/v1/notifications', { config: { access: ['export'] } }, async (_request, reply) => {
    await queue.request('pull', 'news').catch((cause) => {
      // It reports the trouble, and tries again until that is over.
      catchUp.wake()
      const message = `No job can be queued: ${describeError(cause)}`
      throw new UserError({ code: 'QUEUE_FAILED', status: 507, message, cause })
    })
    return reply.status(204).send()
  })
  app.get('/v1/jobs', { config: watchers }, async () =>
    jobsView(await queue.jobs(), queue.running, await journal.runs()),
  )
  const params = Type.Object({ job: Type.Enum(['pull', 'push', 'compact', 'prune', 'verify']) })
  app.get('/v1/feeds/:job', { config: watchers, schema: { params } }, async ({ params: { job } }, reply) =>
    reply.type('application/atom+xml').send(atomFeed(member.settings().guid, job, await journal.runs())),
  )
}

interface Parts {
  health: Health
  lending: Lending
  catchUp: Loop
}

export function addPbsRoutes(app: Server, pbs: PullBackup, { health, lending, catchUp }: Parts): void {
  addJobRoutes(app, pbs, catchUp)
  app.get('/v1/status', { config: watchers }, () => health.status())

  app.post('/v1/verifications', { config: master, schema: { body: VerificationOrder } }, async ({ body }) => {
    await pbs.verify()
    const damage = await pbs.damage()
    if (body.acceptDamage) await pbs.member.state.set({ acceptedDamage: Object.keys(damage) })
    const status = await health.status()
    const unlisted = Object.entries(damage).filter(([id]) => !status.versions.some((version) => `${version.id}` === id))
    return { ...status, failure: unlisted.map(([id, text]) => `Backup ${id}: ${text}.`).join(' ') || null }
  })

  app.post('/v1/grants', { config: master, schema: { body: Grant } }, async ({ body }, reply) => {
    lending.grant(body)
    return reply.status(204).send()
  })
  const ofGuid = { params: Type.Object({ guid: Type.String() }) }
  app.delete('/v1/grants/:guid', { config: master, schema: ofGuid }, async ({ params }, reply) => {
    lending.revoke(params.guid)
    return reply.status(204).send()
  })

  const ofVersion = { params: Type.Object({ id: VersionId }) }
  app.get('/v1/versions/:id/files', { config: master, schema: ofVersion }, async ({ params }, reply) => {
    await withVersion(pbs.archive, params.id, pbs.limits(), async (folder) => {
      const tar = new PassThrough()
      reply.type('application/x-tar').send(tar)
      await pack(folder, tar, pbs.member.signal).then(
        () => tar.end(),
        (error) => tar.destroy(error),
      )
    })
    return reply
  })
}
