import t from 'tap'
import { newGroup } from '../groups/group.ts'
import { planPromotion } from './positions.ts'

const NOW = 1_000_000
const groupWith = (members, replication = 'sync') => ({
  ...newGroup({}),
  epoch: 2,
  policy: { replication, maxAgeMs: 60_000 },
  quorum: { members },
})
const follower = (guid, status) => ({
  guid,
  title: guid,
  isStandby: guid !== 'pbs',
  status: typeof status === 'string' ? status : { epoch: 2, completeAt: null, ...status },
})
const plan = (group, statuses, criteria) =>
  planPromotion(
    group,
    Object.entries(statuses).map(([guid, status]) => follower(guid, status)),
    { now: NOW, ...criteria },
  )

t.test('the furthest standby is completed from the longest log', async (t) => {
  const statuses = { one: { offset: 10 }, two: { offset: 20 }, pbs: { offset: 30 } }
  const group = groupWith(['one', 'two', 'pbs'])
  t.has(plan(group, statuses), { candidate: { guid: 'two' }, furthest: { guid: 'pbs' }, doubt: undefined })
  t.has(plan(group, statuses, { to: 'one' }), { candidate: { guid: 'one' }, furthest: { guid: 'pbs' } })
  t.match(plan(group, statuses, { to: 'pbs' }).refusal, 'It has no standby "pbs".')
})

t.test('a commit that could be lost needs consent', async (t) => {
  for (const [members, statuses, reason] of [
    [[], { one: { offset: 10 } }, 'on the active instance alone'],
    [['one', 'pbs'], { one: { offset: 10 }, pbs: 'silent' }, 'pbs: silent.'],
    [['one', 'pbs'], { one: { offset: 10 }, pbs: { offset: null } }, 'pbs cannot say where its log ends.'],
    [['one', 'gone'], { one: { offset: 10 } }, 'gone has left the group.'],
    [
      ['pbs'],
      { one: { epoch: 1, offset: 99 }, pbs: { offset: 10 } },
      'one has not followed the present active instance.',
    ],
  ]) {
    t.match(plan(groupWith(members), statuses).refusal, reason)
    t.match(plan(groupWith(members), statuses, { acceptDataLoss: true }), { candidate: { guid: 'one' }, doubt: reason })
  }
  t.equal(
    plan(groupWith(['one']), { one: { offset: 10 }, pbs: 'silent' }).doubt,
    undefined,
    'a member that has left is not needed',
  )
})

t.test('an asynchronous group loses up to its limit by itself', async (t) => {
  const behind = (ms) => plan(groupWith([], 'async'), { one: { offset: 10, completeAt: NOW - ms } })
  t.match(behind(60_000), { candidate: { guid: 'one' }, doubt: String })
  t.match(behind(61_000).refusal, 'one last had the whole log 1m1s ago, and failover-max-backup-age is 1m.')
})
