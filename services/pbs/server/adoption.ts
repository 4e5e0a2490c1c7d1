import { type MemberClient, parseMember } from '#client/apis/member'
import { type Loop, startLoop } from '#runtime/async/loop'
import { describeError, isDiskFull } from '#runtime/errors'
import { requireValid } from '#runtime/formats/schema'
import { MINUTE, SECOND, sleep } from '#runtime/time'
import { History, type HistoryEntry } from '#types/backup'
import { versionsToAdopt } from '../archive/history.ts'
import { HistoryCopy } from '../archive/history-copy.ts'
import { parseRetention } from '../archive/retention.ts'
import { callPeer, peersIn } from '../member/peers.ts'
import type { PullBackupServer } from './pull-backup.ts'

/** This many tries of the first pull take about 8 s, in which a running export learns of a new PBS. */
const FIRST_PULL_TRIES = 6
const FIRST_PULL_POLL_MS = 100

/** Another PBS of the group, with the undamaged versions that it holds. */
interface Donor {
  url: string
  guid: string
  offered: HistoryEntry[]
}

/**
 * Takes over the history of the group's other PBSes, once from each, so that replacing a PBS loses no backup.
 *
 * It runs beside the queue and never fails the promise. Each round compares the archive with what the peers offer, so it
 * resumes after any interruption. The master may destroy a replaced PBS once that PBS is recorded as adopted.
 */
export class Adoption {
  readonly loop: Loop
  /** The last failure of each peer, so that the journal has it only once. */
  private readonly failures = new Map<string, string>()
  /** The version over which each peer was last asked to verify its archive. */
  private readonly doubted = new Map<string, number>()

  constructor(private readonly pbs: PullBackupServer) {
    const options = { task: 'adopt the history of another PBS', log: pbs.member.log, maxRetryMs: 10 * SECOND }
    this.loop = startLoop(options, (signal) => this.runRound(signal))
  }

  private async runRound(signal: AbortSignal): Promise<number> {
    const { settings, state } = this.pbs.member
    const done = [settings().guid, ...((await state.get('adopted')) ?? [])]
    const peers = peersIn(settings().pbs).filter((url) => !done.includes(parseMember(url).guid))
    const donors: Donor[] = []
    for (const url of peers) await this.attempt(url, signal, async () => donors.push(await this.askDonor(url, signal)))
    if (donors.some(({ offered }) => offered.length > 0)) await this.waitForFirstPull(signal)
    // Only versions before the oldest can be added, so the fullest history goes first, and leaves the fewest gaps.
    donors.sort((a, b) => this.wantedFrom(b).length - this.wantedFrom(a).length)
    for (const donor of donors) await this.attempt(donor.url, signal, () => this.adoptFrom(donor, signal))

    const failure = peers.map((url) => this.failures.get(url)).find(Boolean)
    if (failure) throw new Error(failure)
    return MINUTE
  }

  /** Records a failure instead of throwing it, so that one peer does not hold up the others. */
  private async attempt(url: string, signal: AbortSignal, work: () => Promise<unknown>): Promise<void> {
    try {
      await work()
    } catch (error) {
      signal.throwIfAborted()
      const failure = `${parseMember(url).guid}: ${describeError(error)}`
      if (failure !== this.failures.get(url))
        await this.pbs.journal.add('adopt', 'FAILURE', `failed, and will be retried: ${failure}`)
      this.failures.set(url, failure)
    }
  }

  private async askDonor(url: string, signal: AbortSignal): Promise<Donor> {
    const answer = await callPeer(this.pbs.member.settings(), url, (client) => client.history(signal))
    return { url, guid: parseMember(url).guid, offered: requireValid(History, answer, "The PBS's answer").versions }
  }

  /**
   * Lets an empty archive take its first version from the export, if that has one. The export's history is the one to
   * follow, and a PBS that had adopted another would refuse every new backup.
   */
  private async waitForFirstPull(signal: AbortSignal): Promise<void> {
    const { archive, queue } = this.pbs
    if (archive.versions.length > 0) return
    await queue.request('pull', 'routine')
    while ((await queue.jobs()).some(({ name, failures }) => name === 'pull' && failures < FIRST_PULL_TRIES)) {
      if (archive.versions.length > 0) return
      await sleep(FIRST_PULL_POLL_MS, signal)
      signal.throwIfAborted()
    }
  }

  private wantedFrom({ offered }: Donor): HistoryEntry[] {
    const { archive, member } = this.pbs
    return versionsToAdopt(archive.versions, offered, parseRetention(member.settings().retention))
  }

  private async adoptFrom(donor: Donor, signal: AbortSignal): Promise<void> {
    const { archive, member, journal } = this.pbs
    if (this.wantedFrom(donor).length > 0) {
      await archive.whileExtending(() =>
        callPeer(member.settings(), donor.url, (client) => this.copyVersions(donor, client, signal)),
      )
    }
    await this.requireIntact(donor)
    await archive.removeUnfinishedAdoption()
    await member.state.set({ adopted: [...((await member.state.get('adopted')) ?? []), donor.guid] })
    this.failures.delete(donor.url)
    await journal.add('adopt', 'OK', `${donor.guid} has no more backups to give`)
  }

  private async copyVersions(donor: Donor, client: MemberClient, signal: AbortSignal): Promise<void> {
    const { archive, member, journal } = this.pbs
    await archive.withScratch(async (scratch) => {
      const copy = new HistoryCopy(archive, client, scratch, this.pbs.limits(signal))
      for (const entry of this.wantedFrom(donor)) {
        const { id } = entry.version
        if (id > ((await member.state.get('newestAdopted')) ?? 0)) await member.state.set({ newestAdopted: id })
        try {
          await journal.add('adopt', 'OK', `adopted backup ${id} from ${donor.guid}, ${await copy.add(entry)}`)
        } catch (error) {
          if (!isDiskFull(error)) await this.askToVerify(donor, id, client, signal)
          throw error
        }
      }
    })
  }

  /** A version that cannot be copied may have damage that its PBS has not found yet. Once found, it is not offered. */
  private async askToVerify({ guid }: Donor, id: number, client: MemberClient, signal: AbortSignal): Promise<void> {
    if (this.doubted.get(guid) === id) return
    await client.verifyHistory(signal)
    this.doubted.set(guid, id)
  }

  /** Throws unless a verification finds the adopted versions intact. Damaged ones are dropped, to be adopted again. */
  private async requireIntact({ offered }: Donor): Promise<void> {
    const { archive, member } = this.pbs
    const newestAdopted = (await member.state.get('newestAdopted')) ?? 0
    const offeredIds = new Set(offered.map(({ version }) => version.id))
    const adopted = archive.versions.filter(({ id }) => id <= newestAdopted && offeredIds.has(id))
    if (adopted.length === 0) return
    const newestDamagedIn = (damage: Record<string, string>): number | undefined =>
      adopted.findLast(({ id }) => damage[id])?.id
    const damaged = newestDamagedIn(await this.pbs.damage()) ?? newestDamagedIn(await this.pbs.checkVersions())
    if (damaged === undefined) return

    // Only the oldest version can be removed, so all before the damaged one must be on offer too.
    const isReplaceable = archive.versions.every(({ id }) => id > damaged || offeredIds.has(id))
    if (isReplaceable && damaged !== archive.versions.at(-1)?.id) {
      while ((archive.versions[0]?.id ?? Number.POSITIVE_INFINITY) <= damaged) {
        if (!(await archive.removeOldest())) break
      }
      await member.state.set({ damage: await this.pbs.damage() })
    }
    throw new Error(`The adopted backup ${damaged} is damaged.`)
  }
}
