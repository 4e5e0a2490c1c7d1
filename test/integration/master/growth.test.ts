import t from 'tap'
import { createRequest } from '#pki/requests'
import { DAY } from '#runtime/time'
import { deleteExpired } from '#services/master/housekeeping'
import { THE_MASTER } from '#services/master/store/callers'
import { InProcessMaster } from '#test/in-process-master'
import { RELEASE } from '#test/master'

const master = await InProcessMaster.create(t)
const { admin } = master
const { store } = master.service
const computer = await master.addComputer()
const rowsOf = (table) => store.read(THE_MASTER, ({ db }) => db.selectFrom(table).selectAll().execute())

t.test('an instance is in one replica group, which goes with its last member', async (t) => {
  const root = await admin.request('shop', RELEASE)
  const request = (fields) => admin.put(`instances/${root.guid}/children/app`, { release: RELEASE, ...fields })
  const join = (group) => request({ replica: { group, role: 'active', number: '0' } })
  const { guid } = await join('one')
  await t.rejects(join('two'), { code: 'OTHER_GROUP' })
  t.equal((await rowsOf('groups')).length, 1)
  await request({ state: 'destroyed' })
  await computer.post(`instances/${guid}/destroyed`)
  t.same(await rowsOf('groups'), [])
})

t.test("a user's flood of events pushes out only that user's oldest", async (t) => {
  const [ann, bob] = [await master.addUser('ann'), await master.addUser('bob')]
  for (const user of [ann, bob]) await user.request('web', RELEASE)
  for (let count = 0; count < 30; count++) await bob.post('services/web/bang')
  const before = await ann.get('audit')
  while (await store.write(THE_MASTER, (change) => deleteExpired(change, 20)));
  t.same(await ann.get('audit'), before)
  t.same(
    (await bob.get('audit')).items.map(({ action }) => action),
    Array(20).fill('instance.banged'),
  )
})

t.test('a key is renewed at most 100 times a day', async (t) => {
  const eve = await master.enrol((await admin.post('enrolment-tokens', { user: 'ann' })).token, 'user')
  const csr = await createRequest(eve.credential.key, { name: 'ann' })
  for (let count = 1; count < 100; count++) await eve.post('certificates', { csr })
  await t.rejects(eve.post('certificates', { csr }), { code: 'TOO_MANY_RENEWALS' })
})

t.test('unused enrolment tokens are deleted', async (t) => {
  const tokens = async () => (await rowsOf('credentials')).filter(({ kind }) => kind === 'enrolment-token').length
  await admin.post('enrolment-tokens', {})
  t.equal(await tokens(), 1)
  master.elapsedMs += 2 * DAY
  await store.write(THE_MASTER, deleteExpired)
  t.equal(await tokens(), 0)
})
