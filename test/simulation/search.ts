// Prints what the simulation finds. It is a program of its own, since tap's tracking of promises would triple its time.

import { decideLease } from '#services/master/failover/grant'
import { LeaseObserver } from '#services/master/failover/lease-observer'
import { LeaseWitness } from '#services/pbs/import/lease-witness'
import { History, REAL_PARTS } from './history.ts'

const HISTORIES = 2000
const first = Number(process.env.SEED ?? 1) * HISTORIES

async function search(parts) {
  let promotions = 0
  for (let seed = first; seed < first + HISTORIES; seed++) {
    const result = await new History(seed, { ...REAL_PARTS, ...parts }).run()
    if (result.hasTwoWriters) return { failingSeed: seed, promotions }
    promotions += result.promotions
  }
  return { failingSeed: undefined, promotions }
}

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

const withoutFence = {}
for (const [name, parts] of Object.entries(REMOVED_FENCES)) withoutFence[name] = await search(parts)
console.log(JSON.stringify({ histories: HISTORIES, real: await search({}), withoutFence }))
