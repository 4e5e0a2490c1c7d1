import { decideLease } from '#services/master/failover/grant'
import { LeaseObserver } from '#services/master/failover/lease-observer'
import { electIfLost, takeOver } from '#services/master/failover/procedures'
import { asUnconfirmed, withLaterEpoch, withPromotion } from '#services/master/failover/transitions'
import { newGroup } from '#services/master/groups/group'
import { leaseTermsOf, standbyEpochOf, withCurrentLeaseTerms } from '#services/master/groups/lease-terms'
import { Lease } from '#services/node/fencing/lease'
import { conflictOf, withSafeLeaseTerms } from '#services/node/partition/conflicts'
import { LeaseWitness } from '#services/pbs/import/lease-witness'
import { seeded, VirtualTime } from '#test/virtual-time'
import { Machine, never } from './machine.ts'

export const LEASE_MS = 3000
const KILL_LAG_MS = 500
const HISTORY_MS = 40_000
const BACKUP = { id: 1, takenAt: new Date(0).toISOString() }

/**
 * A simulated computer. `terms`, `demotedIn`, `knownGroup`, `denied` and `importsStoppedFor` survive a crash. Its
 * keeper always ends its services in time.
 */
export class Computer extends Machine {
  knownGroup = { epoch: 1, aborted: 0 }
  importsStoppedFor = 0
  misses = 0
  denied = false
  until = 0
  writesUntil = 0

  get isWriting() {
    return this.isUp && this.now() < this.writesUntil
  }

  start() {
    this.witness = new this.history.parts.LeaseWitness(() => this.knownGroup, this.importsStoppedFor, this.now())
    this.follow()
    this.renew()
  }

  reboot() {
    this.writesUntil = 0
    this.until = 0
  }

  setDeadline(time) {
    // A demotion waits for a renewal that is under way, and then ends the lease.
    if (!this.terms) return
    this.until = time
    if (time > this.now()) this.leasedEpoch = this.terms.epoch
    const isRunning = time > this.now() || this.isWriting
    if (isRunning) this.writesUntil = Math.max(time, this.now()) + KILL_LAG_MS
  }

  /** Turns to another master when one does not answer, as a client with several URLs does. */
  async askMaster(ms, handle) {
    const { masters } = this.history
    const master = masters[this.misses % masters.length]
    const answer = await this.call(master, ms, () => handle(master))
    if (!answer) this.misses += 1
    return answer
  }

  async follow() {
    for (;;) {
      const group = await this.askMaster(1000, (master) => master.group)
      const offered = group && { terms: leaseTermsOf(group, this.name), standbyEpoch: standbyEpochOf(group, this.name) }
      const held = { terms: this.terms, demotedIn: this.demotedIn }
      if (offered && !this.history.parts.conflictOf(held, offered))
        this.accept(withSafeLeaseTerms(held, offered), group)
      await this.sleep(700)
    }
  }

  accept({ terms, demotedIn }, group) {
    if (this.terms && !terms) Object.assign(this, { until: 0, writesUntil: 0, denied: false })
    Object.assign(this, { terms, demotedIn, knownGroup: group })
  }

  async renew() {
    const { computers } = this.history
    const lease = new Lease({
      now: () => this.now(),
      deadline: () => this.until,
      setDeadline: (time) => this.setDeadline(time),
      isDenied: () => this.denied,
      setDenied: async (denied) => Object.assign(this, { denied }),
      endProcesses: () => this.sleep(50).then(() => Object.assign(this, { writesUntil: 0 })),
      keepsFailing: async () => false,
      askMaster: (request, ms) => this.askMaster(ms, (master) => master.lease(this.name, request)),
      askStandby: (name, request, ms) => this.call(computers[name], ms, () => computers[name].acknowledge(request)),
    })
    for (;;) await this.sleep(this.terms ? Math.min(1000, await lease.renew(this.terms)) : 500)
  }

  acknowledge(request) {
    return this.terms ? undefined : this.witness.answer(request, this.now())
  }

  status() {
    return this.terms ? undefined : { applied: BACKUP, applying: null, ...this.witness.times(this.now()) }
  }
}

/** A simulated replica of the master. The history's `group` and `counters` are its database, and survive a crash. */
export class Master extends Machine {
  get group() {
    return this.history.group
  }

  start() {
    this.observer = new this.history.parts.LeaseObserver(this.now())
    this.watch()
  }

  reboot() {}

  count(name) {
    this.history.counters = { ...this.history.counters, [name]: this.history.counters[name] + 1 }
  }

  change(fields) {
    if ('operation' in fields && fields.operation?.number !== this.group.operation?.number) this.count('beats')
    this.history.group = withCurrentLeaseTerms({ ...this.group, ...fields })
  }

  abort(aborted) {
    if (this.group.operation?.number === aborted) this.change({ operation: null, aborted })
  }

  lease(name, request) {
    const { answer, group } = this.history.parts.decideLease(this.group, name, request, this.history.wallClock)
    if (group !== this.group) this.change(group)
    if (answer.isGranted) this.count('grants')
    if (answer.isGranted && request.isServing) this.count('servings')
    const isLaterEpoch = request.epoch > group.epoch && Object.values(group.standbys).includes(name)
    if (isLaterEpoch) this.change(withLaterEpoch(this.group, name, request.epoch))
    return answer
  }

  /** No simulated master sends heartbeats for its operation, so the other masters abort live operations too. */
  async watch() {
    for (;;) {
      await this.sleep(500)
      this.observer.observe(this.history.counters, this.now())
      const { terms, operation, epoch } = this.group
      if (operation && this.now() - this.observer.beatAt > 2 * LEASE_MS) this.abort(operation.number)
      if (!terms.leaseMs || operation || this.now() - this.observer.servingAt < terms.leaseMs) continue
      await electIfLost(this.driver(), terms.leaseMs, epoch).catch(() => undefined)
    }
  }

  driver() {
    const { computers, parts } = this.history
    const ask = (name, handle) => this.call(computers[name], 1000, () => handle(computers[name]))
    const describe = async (guid) => ({
      guid,
      title: guid,
      status: (await ask(guid, (one) => one.status())) ?? 'silent',
    })
    return {
      observer: this.observer,
      monotonic: () => this.now(),
      wallClock: () => 0,
      sleep: (ms) => this.sleep(Math.max(ms, 200)),
      group: () => this.resume(this.group),
      standbys: () => Promise.all(Object.values(this.group.standbys).map(describe)),
      begin: async (kind, epoch = this.group.epoch) => {
        if (this.group.operation || this.group.isUnsure || epoch !== this.group.epoch) throw new Error('refused')
        const number = this.group.operations + 1
        this.change({ operations: number, operation: { number, kind } })
        return number
      },
      stopImports: async (guid, operation) => {
        const status = await ask(guid, (one) =>
          Object.assign(one, { importsStoppedFor: one.witness.stopImports(operation) }).status(),
        )
        return status ? { ...status, ...parts.stopImportsAnswer } : Promise.reject(new Error('silent'))
      },
      fence: async (number) => {
        if (this.group.operation?.number !== number) throw new Error('given up')
        this.change({ operation: { ...this.group.operation, isFenced: true } })
        this.observer.observe(await this.resume(this.history.counters), this.now())
      },
      promote: async ({ operation, serial, candidate, isComplete }) => {
        if (operation !== this.group.operation?.number || serial !== this.group.terms.serial) throw new Error('changed')
        this.change(withPromotion(this.group, candidate, isComplete))
        this.history.promotions += 1
        await this.sleep(5)
      },
      abort: async (operation) => this.abort(operation),
    }
  }
}

export const REAL_PARTS = {
  LeaseObserver,
  LeaseWitness,
  decideLease,
  conflictOf,
  asUnconfirmed,
  stopImportsAnswer: {},
}

/** One seeded run of the real lease, observer, witness and procedures, under faults. */
export class History {
  time = new VirtualTime()
  cuts = new Set()
  group = newGroup({ id: 'group' })
  counters = { grants: 0, servings: 0, beats: 0 }
  promotions = 0
  latestEpoch = 0

  constructor(seed, parts = REAL_PARTS) {
    Object.assign(this, { random: seeded(seed), parts })
    this.build(['a', 'b', 'c'].slice(0, this.pick([2, 3])), ['m', 'n'].slice(0, this.pick([1, 2])))
    this.machines = [...this.masters, ...Object.values(this.computers)]
    this.backups = [this.group]
  }

  build(names, masters) {
    this.computers = Object.fromEntries(names.map((name) => [name, new Computer(this, name)]))
    this.masters = masters.map((name) => new Master(this, name))
    const policy = { isAutomatic: this.random() < 0.75, leaseMs: LEASE_MS, maxAgeMs: 1 }
    const urls = Object.fromEntries(names.map((name) => [name, name]))
    this.masters[0].change({ epoch: 1, active: 'a', standbys: { ...names.slice(1) }, urls, policy })
  }

  get wallClock() {
    return 1e12 + this.time.now
  }

  pick(choices) {
    return choices[Math.floor(this.random() * choices.length)]
  }

  deliver(from, to) {
    if (this.cuts.has(`${from.name} ${to.name}`)) return never()
    return this.time.sleep(this.random() * (this.random() < 0.03 ? 3 * LEASE_MS : 30))
  }

  /** Names the promise that is broken now, if one is. */
  violation() {
    const [writer, another] = this.machines.filter(({ isWriting }) => isWriting)
    if (another) return 'two writers'
    if (writer?.leasedEpoch < this.latestEpoch) return 'a deposed instance writes again'
    this.latestEpoch = writer?.leasedEpoch ?? this.latestEpoch
    return undefined
  }

  /** Returns the first promise that was broken, and how many instances were promoted. */
  async run() {
    for (const machine of this.machines) machine.start()
    this.injectFaults()
    await this.time.runUntil(HISTORY_MS, () => this.violation())
    return { violation: this.violation(), promotions: this.promotions }
  }

  async injectFaults() {
    for (;;) {
      await this.time.sleep(this.random() * 2500)
      const faults = [this.cut, this.cut, this.cut, this.isolate, this.pause, this.crash, this.operate]
      if (this.random() < 0.05) this.restore()
      this.backups.push(this.group)
      this.pick(faults).call(this, this.victim(), this.random() ** 2 * 6 * LEASE_MS)
    }
  }

  victim() {
    return this.pick(this.machines)
  }

  async cut(from, ms, to = this.pick(this.machines)) {
    this.cuts.add(`${from.name} ${to.name}`)
    await this.time.sleep(ms)
    this.cuts.delete(`${from.name} ${to.name}`)
  }

  isolate(machine, ms) {
    for (const other of this.machines)
      for (const [from, to] of [
        [machine, other],
        [other, machine],
      ])
        this.cut(from, ms, to)
  }

  pause(machine, ms) {
    machine.pausedUntil = this.time.now + ms
  }

  /** Crashes either a machine's processes or the whole machine. */
  async crash(machine, ms) {
    if (machine.isCrashed) return
    const isReboot = this.random() < 0.5
    Object.assign(machine, { isCrashed: true, life: machine.life + 1, isUp: !isReboot })
    await this.time.sleep(ms / 3)
    Object.assign(machine, { isCrashed: false, life: machine.life + 1, pausedUntil: 0, isUp: true })
    if (isReboot) machine.reboot()
    machine.start()
  }

  /** Restarts all masters from an earlier state of the database. */
  restore() {
    if (this.masters.some(({ isCrashed }) => isCrashed)) return
    for (const master of this.masters) this.crash(master, LEASE_MS)
    this.group = this.parts.asUnconfirmed(this.pick(this.backups), this.wallClock)
  }

  operate() {
    const master = this.pick(this.masters)
    if (master.isCrashed || this.time.now < master.pausedUntil) return
    if (this.random() < 0.3) master.change({ isPaused: !master.group.isPaused })
    else takeOver(master.driver(), 'takeover', {}).catch(() => undefined)
  }
}
