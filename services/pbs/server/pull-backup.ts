import { join } from 'node:path'
import type { MemberClient } from '#client/apis/member'
import { singleFlight } from '#runtime/async/loop'
import { checked } from '#runtime/formats/schema'
import { counted, formatBytes } from '#runtime/formats/units'
import { ExportStatus, ImportProgress, type PbsSettings, type Version } from '#types/backup'
import { type Archive, type Stored, WHOLE } from '../archive/archive.ts'
import { compact, nextToCompact } from '../archive/compaction.ts'
import type { Limits } from '../archive/deltas.ts'
import { findDamage } from '../archive/rebuild.ts'
import { expiredVersions, parseRetention } from '../archive/retention.ts'
import type { Member } from '../member/context.ts'
import { pullVerified } from '../transfer/pull.ts'
import { isSuccessor } from '../transfer/version-order.ts'
import { Equeue, type Result } from './equeue.ts'
import { Journal } from './journal.ts'

const JOBS = ['pull', 'push', 'compact'] as const

/** The pull-backup server. Each of its jobs compares what is with what should be, so any may run at any time. */
export class PullBackup {
  readonly journal: Journal
  readonly queue: Equeue<(typeof JOBS)[number]>

  constructor(
    readonly member: Member<PbsSettings>,
    readonly archive: Archive,
  ) {
    const { state, log, settings } = member
    this.journal = new Journal(state.db, settings()['log-file'], log)
    this.queue = new Equeue(
      {
        pull: (signal) => this.pull(signal),
        push: (signal) => this.push(signal),
        compact: (signal) => this.compact(signal),
      },
      { db: state.db, journal: this.journal, log, background: ['compact'], timeLimitMs: () => member.timeLimitMs() },
    )
  }

  /** Of those that have a description. */
  get newest(): (Version & { archivedAt: string }) | undefined {
    return this.archive.versions.findLast(({ version }) => version)?.version
  }

  limits(signal = this.member.signal): Limits {
    return { timeoutMs: this.member.timeLimitMs(), signal }
  }

  /** What is wrong with the versions that are still kept, by id. */
  async damage(): Promise<Record<string, string>> {
    const all = (await this.member.state.get('damage')) ?? {}
    return Object.fromEntries(this.archive.versions.flatMap(({ id }) => (all[id] ? [[id, all[id]]] : [])))
  }

  /** Pruning comes first, and stands outside the queue: on a full disk nothing can be queued. */
  async catchUp(kind: 'news' | 'routine'): Promise<void> {
    try {
      await this.prune()
    } finally {
      for (const job of JOBS) await this.queue.request(job, kind)
    }
  }

  /** It only reads, so it runs beside the queue and delays no backup. */
  readonly verify = singleFlight(async (): Promise<void> => {
    const count = this.archive.versions.length
    const damage = await findDamage(this.archive, this.limits())
    await this.member.state.set({ damage })
    for (const [id, text] of Object.entries(damage))
      await this.journal.add('verify', 'FAILURE', `backup ${id}: ${text}`)
    if (Object.keys(damage).length === 0)
      await this.journal.add('verify', 'OK', `${counted(count, 'backup')}, all intact`)
    await this.catchUp('routine')
  })

  private readonly prune = singleFlight(async (): Promise<void> => {
    const { archive } = this
    const dated = archive.versions.map(({ id, version }) => ({ id, takenAt: version?.takenAt ?? '' }))
    const damage = await this.damage()
    const lastGood = archive.versions.findLast(({ id, version }) => version && !damage[id])
    for (const { id } of expiredVersions(dated, parseRetention(this.member.settings().retention))) {
      if (id === lastGood?.id || !(await archive.removeOldest())) break
      await this.journal.add('prune', 'OK', `removed backup ${id}`)
    }
    for (const stored of archive.versions) await archive.reduceToDelta(stored)
  })

  private async pull(signal: AbortSignal): Promise<Result> {
    const { member } = this
    if (!member.settings().export) return {}
    const pulled = await member.callPeer(member.settings().export, async (from) => {
      const { ready, linksDigest } = checked(ExportStatus, await from.exportStatus(signal), "The export's answer")
      const version = ready && { ...ready, linksDigest }
      // A damaged copy is pulled again while the export still has it.
      if (
        !version ||
        !(isSuccessor(version, this.newest) || (version.id === this.newest?.id && (await this.damage())[version.id]))
      )
        return undefined
      await this.receive(from, version, signal)
      // It only spares the export a wait for slower PBSes.
      await from.sendReceipt(version, signal).catch(() => undefined)
      return version
    })
    if (!pulled) return {}
    await this.queue.request('push', 'news')
    // Those that are made from a mended version may be whole again too.
    if ((await this.damage())[pulled.id]) await this.verify()
    return {
      done: `archived backup ${pulled.id}, verified: ${counted(pulled.files, 'file')}, ${formatBytes(pulled.bytes)}`,
    }
  }

  private async receive(from: MemberClient, version: Version, signal: AbortSignal): Promise<void> {
    const { archive } = this
    const last = archive.versions.at(-1)
    const basis = { basis: last && join(last.folder, WHOLE, 'data'), basisVersion: last?.version }
    const pull = { from, version, ...basis, ...this.limits(signal) }
    await archive.reading(last ? [last] : [], () => archive.add(version, (into) => pullVerified({ ...pull, into })))
  }

  private async push(signal: AbortSignal): Promise<Result> {
    const { state, settings } = this.member
    const { newest } = this
    if (!newest || !settings().import) return {}
    // The import is asked even if it was up to date, since it may have been replaced.
    const progress = await this.member.callPeer(settings().import, (standby) => standby.askToImport(newest, signal))
    if (!checked(ImportProgress, progress, "The import's answer").isApplied) return { isUnfinished: true }
    if ((await state.get('applied'))?.id === newest.id) return {}
    await state.set({ applied: newest })
    await this.queue.request('compact', 'news')
    return { done: `the import has applied backup ${newest.id}` }
  }

  /** A delta takes longer than an import, so the one made from this version waits, unless the standby is failing. */
  private async isOnItsWayToStandby({ id }: Stored): Promise<boolean> {
    const { state, settings } = this.member
    if (!settings().import || id !== this.newest?.id || (await state.get('applied'))?.id === id) return false
    return !(await this.queue.jobs()).some(({ name, error }) => name === 'push' && error)
  }

  private async compact(signal: AbortSignal): Promise<Result> {
    await this.prune()
    const known = await this.damage()
    const pair = nextToCompact(this.archive.versions, (id) => id in known)
    if (!pair || (await this.isOnItsWayToStandby(pair[1]))) return {}
    const [{ id }] = pair
    const damage = await compact(this.archive, pair, this.limits(signal))
    if (!damage)
      return { done: `backup ${id} is kept ${pair[0].hasDelta ? 'as a delta' : 'whole'}`, isUnfinished: true }
    // A pull may have replaced one of the two meanwhile.
    if (!pair.every((stored) => this.archive.versions.includes(stored))) return { isUnfinished: true }
    await this.member.state.set({ damage: { ...(await this.damage()), [id]: damage } })
    await this.journal.add('compact', 'FAILURE', `backup ${id}: ${damage}`)
    return { isUnfinished: true }
  }
}
