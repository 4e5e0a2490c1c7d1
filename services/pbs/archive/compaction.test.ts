import t from 'tap'
import { nextToCompact } from './compaction.ts'

/** Adds versions one by one, and returns the ids of those that stay whole. */
function wholeAfter(count, damaged = []) {
  const versions = []
  for (let id = 1; id <= count; id++) {
    versions.push({ id, version: {}, isWhole: true, hasDelta: false })
    const [older] = nextToCompact(versions, (one) => damaged.includes(one)) ?? []
    if (older) Object.assign(older, { isWhole: false, hasDelta: true })
  }
  return versions.filter(({ isWhole }) => isWhole).map(({ id }) => id)
}

t.same(wholeAfter(250), [100, 200, 250], 'no chain is longer than 99 deltas')
t.same(wholeAfter(6, [3]), [2, 3, 6], 'nothing is made from a damaged version')
