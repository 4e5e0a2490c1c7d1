// Prints what the simulation finds. It is a program of its own, since tap's tracking of promises would triple its time.

import { decideLease } from '#services/master/failover/grant'
import { LeaseObserver } from '#services/master/failover/lease-observer'
import { quorumOf, withQuorumReport } from '#services/master/groups/quorum'
import { LeaseWitness } from '#services/pbs/import/lease-witness'
import { QuorumKeeper } from '#services/pbs/streaming/quorum-keeper'
import { History, REAL_PARTS } from './history.ts'
import { REAL_STREAMING_PARTS, StreamingHistory } from './streaming-history.ts'

const REMOVED_FENCES = {
  'a standby that was told to stop goes on acknowledging': {
    LeaseWitness: class extends LeaseWitness {
      get hasStoppedImports() {
        return false
      }
    },
  },
  "the standby's last lease is not outwaited": { stopImportsAnswer: { sinceLeaseMs: 1e9 } },
  'the master goes on granting': {
    decideLease(group, ...rest) {
      const decision = decideLease(group, ...rest)
      return decision.answer.operation ? { group, answer: { isGranted: true } } : decision
    },
  },
  "a master does not count the others' grants": {
    LeaseObserver: class extends LeaseObserver {
      observe(counters, now) {
        super.observe(counters, now)
        this.grantedAt = -1e9
      }
    },
  },
  'a restored master trusts its backup': { asUnconfirmed: (group) => ({ ...group, operation: null }) },
  'a node obeys a restored master': { conflictOf: () => undefined },
}

/** Shows the procedures a quorum without its last member, whose log may be the longest. */
function skippingMember(driver) {
  const group = async () => {
    const real = await driver.group()
    const quorum = quorumOf(real)
    return { ...real, quorum: { ...quorum, members: quorum.members.slice(0, 1) } }
  }
  return { ...driver, group }
}

const REMOVED_SAFEGUARDS = {
  'a promotion skips a member of the quorum': { withDriver: skippingMember },
  'a PBS goes on receiving during a promotion': {
    withDriver: (driver) => ({ ...driver, stopReceiving: async () => undefined }),
    claimedStop: ({ operation }) => operation?.number ?? 0,
  },
  'the quorum changes during a promotion': {
    withQuorumReport(group, ...rest) {
      const changed = withQuorumReport({ ...group, operation: null }, ...rest)
      return typeof changed === 'string' ? changed : { ...changed, operation: group.operation }
    },
  },
  'the active instance goes on alone before that is on record': {
    QuorumKeeper: class extends QuorumKeeper {
      async step() {
        if ((await this.driver.followers()).length === 0) await this.driver.waitFor([])
        await super.step()
      }
    },
  },
  'a quorum is recorded before one of its members has caught up': {
    QuorumKeeper: class extends QuorumKeeper {
      async hasCaughtUp() {
        return true
      }
    },
  },
  'the old active instance rejoins without a rewind': { decideRejoin: () => ({ action: 'follow' }) },
}

const KINDS = {
  backups: { Kind: History, real: REAL_PARTS, removed: REMOVED_FENCES, count: 2000 },
  streaming: { Kind: StreamingHistory, real: REAL_STREAMING_PARTS, removed: REMOVED_SAFEGUARDS, count: 1000 },
}
const { Kind, real, removed, count } = KINDS[process.argv[2]]
const histories = Number(process.env.HISTORIES ?? count)
const first = Number(process.env.SEED ?? 1) * histories

async function search(parts) {
  let promotions = 0
  for (let seed = first; seed < first + histories; seed++) {
    const result = await new Kind(seed, { ...real, ...parts }).run()
    if (result.violation) return { failingSeed: seed, violation: result.violation, promotions }
    promotions += result.promotions
  }
  return { failingSeed: undefined, promotions }
}

const broken = {}
for (const [name, parts] of Object.entries(removed)) broken[name] = await search(parts)
console.log(JSON.stringify({ histories, real: await search({}), broken }))
