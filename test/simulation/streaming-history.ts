import { switchOver } from '#services/master/failover/procedures'
import { followersOf } from '#services/master/groups/group'
import { quorumOf, quorumRecordOf, withQuorumReport } from '#services/master/groups/quorum'
import { decideRejoin, lineageAfterPromotion } from '#services/pbs/streaming/lineage'
import { NOBODY, QuorumKeeper } from '#services/pbs/streaming/quorum-keeper'
import { Computer, History, LEASE_MS, Master, REAL_PARTS } from './history.ts'

const STEP_MS = 400
const SILENCE_MS = 1500

const fail = (reason) => Promise.reject(new Error(reason))

/**
 * A simulated member of a group that streams. Its log is a list of commits, each with a number of its own, and an
 * offset is a length of that list. A PBS is a member that is never promoted.
 */
class StreamingComputer extends Computer {
  log = []
  held = undefined
  awaited = [NOBODY]
  closedFor = 0

  /** Processes run only under a lease, and this one only once it has begun its epoch. */
  get isPrimary() {
    return this.isWriting && this.held?.epoch === this.terms?.epoch && this.closedFor <= this.knownGroup.aborted
  }

  start() {
    super.start()
    this.connections = new Map()
    this.unacknowledged = []
    this.write()
    this.keepQuorum()
    this.receive()
  }

  async write() {
    for (;;) {
      await this.sleep(this.history.random() * 2 * STEP_MS)
      if (this.isWriting && this.terms && this.held && this.held.epoch < this.terms.epoch) this.promote()
      if (!this.isPrimary) continue
      this.log = [...this.log, ++this.history.commits]
      this.unacknowledged.push(this.log.length)
      this.acknowledgeCommits()
    }
  }

  promote() {
    this.held = { epoch: this.terms.epoch, lineage: lineageAfterPromotion(this.held, this.log.length) }
    this.connections.clear()
    this.unacknowledged = []
    this.keeper = undefined
  }

  acknowledgeCommits() {
    const offsets = this.awaited.map((guid) => this.connections.get(guid)?.offset ?? 0)
    const safe = this.awaited.length > 0 ? Math.max(...offsets) : this.log.length
    while (this.unacknowledged[0] <= safe) {
      const offset = this.unacknowledged.shift()
      this.history.acknowledged.set(offset, this.log[offset - 1])
    }
  }

  async keepQuorum() {
    this.keeper = undefined
    for (;;) {
      await this.sleep(STEP_MS)
      if (!this.isPrimary) continue
      this.keeper ??= new this.history.parts.QuorumKeeper(this.quorumDriver(this.terms.epoch))
      await this.keeper.step().catch(() => undefined)
    }
  }

  quorumDriver(epoch) {
    const whilePrimary = (work) => async (value) =>
      this.isPrimary && this.terms.epoch === epoch ? work(value) : fail('stopped')
    const connected = () => [...this.connections.values()].filter(({ at }) => this.now() - at < SILENCE_MS)
    return {
      now: () => this.now(),
      sleep: (ms) => this.sleep(Math.max(ms, STEP_MS)),
      mode: () => this.history.mode,
      followers: whilePrimary(connected),
      offset: whilePrimary(() => this.log.length),
      waitFor: whilePrimary((guids) => {
        this.awaited = guids
        this.acknowledgeCommits()
      }),
      report: whilePrimary(async (news) => {
        const answer = await this.askMaster(1000, (master) => master.report(this.name, { ...news, epoch, lagMs: null }))
        return answer?.serial === undefined ? fail('refused') : answer
      }),
    }
  }

  get isReceiving() {
    return !this.terms && !this.witness.hasStoppedImports
  }

  /** Each call tells the active instance how much this member has stored, and fetches the rest. */
  async receive() {
    for (;;) {
      await this.sleep(this.history.random() * 2 * STEP_MS)
      const { active, epoch, completeSince = 0 } = this.knownGroup
      if (!this.isReceiving || !active) continue
      const primary = this.history.computers[active]
      const stored = { guid: this.name, epoch: this.held?.epoch, offset: this.log.length }
      const source = await this.call(primary, 1000, () => primary.send(stored))
      if (!source || !this.isReceiving || source.epoch !== epoch || source.epoch < this.held?.epoch) continue
      this.awaited = [NOBODY]
      if (this.held?.epoch !== epoch) this.rejoin(source, completeSince)
      else this.log = [...this.log, ...source.log.slice(this.log.length)]
    }
  }

  send({ guid, epoch, offset }) {
    if (!this.isPrimary) return undefined
    if (epoch === this.held.epoch) this.connections.set(guid, { guid, offset, at: this.now() })
    this.acknowledgeCommits()
    return { ...this.held, log: this.log }
  }

  rejoin({ epoch, lineage }, completeSince) {
    const position = { epoch: this.held?.epoch, offset: this.log.length }
    const { action, fork = 0 } = this.history.parts.decideRejoin(position, { lineage }, completeSince)
    if (action !== 'follow') this.log = this.log.slice(0, fork)
    this.held = { epoch, lineage }
  }

  streamStatus() {
    const { epoch = null } = this.held ?? {}
    const stoppedFor = this.witness.stoppedOperation || this.history.parts.claimedStop(this.history.group)
    return this.terms ? undefined : { epoch, offset: this.log.length, stoppedFor, completeAt: null, isCopying: false }
  }
}

class StreamingMaster extends Master {
  report(name, report) {
    const group = this.history.parts.withQuorumReport(this.group, name, report)
    if (typeof group === 'string') return { refusal: group }
    this.change(group)
    return quorumRecordOf(group)
  }

  driver() {
    const { computers, parts } = this.history
    const driver = super.driver()
    const ask = async (name, handle) =>
      (await this.call(computers[name], 1000, () => handle(computers[name]))) ?? fail('silent')
    const catchUp = async (standby, source) => {
      const offset = standby.log.length
      const other = await standby.call(source, 1000, () => source.log)
      if (other && standby.witness.hasStoppedImports && standby.log.length === offset)
        standby.log = [...standby.log, ...other.slice(offset)]
      return true
    }
    const closeLog = (active, operation) => {
      if (!active.isPrimary) return undefined
      active.closedFor = operation
      return active.log.length
    }
    return parts.withDriver({
      ...driver,
      titleOf: async (guid) => guid,
      streamStatus: (guid) => ask(guid, (one) => one.streamStatus()),
      stopReceiving: driver.stopImports,
      catchUp: (standby, source) => ask(standby, (one) => catchUp(one, computers[source])),
      closeLog: (operation) => ask(this.group.active, (one) => closeLog(one, operation)),
    })
  }
}

export const REAL_STREAMING_PARTS = {
  ...REAL_PARTS,
  QuorumKeeper,
  decideRejoin,
  withQuorumReport,
  withDriver: (driver) => driver,
  claimedStop: () => 0,
}

/** A history of a synchronous group, in which clients commit all the time. */
export class StreamingHistory extends History {
  commits = 0
  /** The acknowledged commits, by their offsets. */
  acknowledged = new Map()
  checked = new Map()

  build(names, masters) {
    const servers = ['p', 'q'].slice(0, names.length - 1)
    const all = [...names, ...servers]
    this.computers = Object.fromEntries(all.map((name) => [name, new StreamingComputer(this, name)]))
    this.computers.a.held = { epoch: 1, lineage: [] }
    this.masters = masters.map((name) => new StreamingMaster(this, name))
    this.mode = this.pick(['sync', 'sync', 'strict'])
    const policy = { isAutomatic: true, leaseMs: LEASE_MS, maxAgeMs: 1, replication: 'sync' }
    const urls = Object.fromEntries(all.map((name) => [name, name]))
    const members = { active: 'a', standbys: { ...names.slice(1) }, servers: { ...servers } }
    this.masters[0].change({ epoch: 1, ...members, urls, computers: urls, policy })
  }

  /** There are many machines, and few of their faults would otherwise lead to a promotion. */
  victim() {
    return this.random() < 0.3 ? this.computers[this.group.active] : super.victim()
  }

  violation() {
    const primary = this.machines.find(({ isPrimary }) => isPrimary)
    return super.violation() ?? (primary && this.violationAt(primary))
  }

  /** A log only grows at its end while its member stays in one epoch, so each epoch of a member is checked once. */
  violationAt(primary) {
    for (const member of [primary, ...followersOf(this.group).map((guid) => this.computers[guid])]) {
      if (member.held?.epoch !== primary.held.epoch || this.checked.get(member) === member.held) continue
      if (member.log.some((commit, index) => primary.log[index] !== commit)) return 'a follower has another log'
      const isMissing = ([offset, commit]) => member.log[offset - 1] !== commit
      if (member === primary && [...this.acknowledged].some(isMissing)) return 'a commit is lost'
      this.checked.set(member, member.held)
    }
    return undefined
  }

  operate() {
    const master = this.pick(this.masters)
    if (this.random() < 0.5 || quorumOf(this.group).following.length === 0) return super.operate()
    if (master.isCrashed || this.time.now < master.pausedUntil) return
    switchOver(master.driver(), {}).catch(() => undefined)
  }
}
