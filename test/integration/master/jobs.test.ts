import t from 'tap'
import { addGroup } from '#test/groups'
import { RELEASE, TestMaster } from '#test/master'
import { eventually } from '#test/processes'

const master = await TestMaster.create(t)
const computers = []
for (let count = 0; count < 3; count++) computers.push(await master.addComputer({ partitions: 8 }))
const [first, second] = computers
const ann = await master.addUser('ann')
const stateless = { declaration: { isStateless: true, hasFixedAddress: false, isAuxiliary: false } }

const jobOnce = ({ id }, check) =>
  eventually(() =>
    ann
      .get(`jobs/${id}`)
      .catch(() => master.admin.get(`jobs/${id}`))
      .then((job) => check(job) && job),
  )
const ended = (job) => jobOnce(job, ({ state }) => state !== 'running')

t.test('a job is started once, outlives its master, and can be cancelled', async (t) => {
  await addGroup(master, await ann.request('shop', RELEASE), 'data')
  const order = { title: 'shop', into: 'copy', backups: [{ id: 1, group: 'data' }], parameters: { a: '1', b: '2' } }
  await t.rejects(ann.post('jobs/clone', { ...order, into: 'shop' }), { code: 'TITLE_TAKEN' })
  const [job, repeated] = await Promise.all(
    [order, { ...order, parameters: { b: '2', a: '1' } }].map((one) => ann.post('jobs/clone', one)),
  )
  t.equal(repeated.id, job.id)
  await t.rejects(ann.post('jobs/clone', { ...order, parameters: {} }), { code: 'JOB_RUNNING', message: job.id })
  t.match(await jobOnce(job, ({ isWaiting }) => isWaiting), { progress: /^copy: Waiting for COMP/ })

  await master.service.stop()
  await master.start()
  await master.report(await ann.root('copy'), { status: 'pending', message: 'Still building.' })
  await jobOnce(job, ({ progress }) => progress === 'copy: Still building.')
  t.match(await ann.post(`jobs/${job.id}/cancel`), { isCancelling: true })
  t.match(await ended(job), { state: 'cancelled' })
  await t.rejects(ann.get('services/copy'), { code: 'NO_SERVICE' })
  t.match(await ann.get('jobs'), [{ id: job.id, kind: 'clone', subject: 'copy' }])
})

t.test('a failed job keeps the cause and its code', async (t) => {
  const { state, failure } = await ended(await ann.post('jobs/switchover', { title: 'shop' }))
  t.match({ state, failure }, { state: 'failed', failure: { code: 'TAKEOVER_REFUSED', message: 'data1: No answer' } })
  await ann.delete('services/shop?purge=true')
})

t.test('a computer that still calls is not taken for lost', async (t) => {
  const { cursor } = await second.get(`computers/${second.id}/work`)
  const agent = second
    .get(`computers/${second.id}/work?after=${cursor}&wait=30`)
    .then(() => second.get(`computers/${second.id}/work`))
  t.match(await ended(await master.admin.post('jobs/lost', { computer: second.id })), {
    failure: { code: 'COMPUTER_ALIVE' },
  })
  await agent
  t.match(await master.admin.get(`computers/${second.id}`), { lost: false, open: true, silent: false })
})

t.test('all on a lost computer is moved or named, and the computer can then be removed', async (t) => {
  const sla = { computer_guid: first.id }
  await master.report(await ann.request('plain', RELEASE, { sla }))
  await master.report(await ann.request('worker', RELEASE, { sla }), stateless)
  await ann.request('worker', RELEASE)
  const { result } = await ended(await master.admin.post('jobs/lost', { computer: first.id }))
  t.match(result.evacuation, {
    relocated: [{ service: 'worker' }],
    remaining: [{ service: 'plain', reason: 'It has no copy' }],
  })
  t.match(await ann.root('plain'), { status: 'error', message: `${first.id} is lost.` })
  await t.rejects(master.admin.delete(`computers/${first.id}`), { code: 'COMPUTER_IN_USE' })
  await ann.delete('services/plain')
  await t.resolves(master.admin.delete(`computers/${first.id}`))
})
