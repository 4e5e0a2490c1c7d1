import t from 'tap'
import { MINUTE } from '#runtime/time'
import { instanceFor } from '#services/master/access/lookup'
import { changeComputer } from '#services/master/computers/edits'
import { SilenceWatcher } from '#services/master/healing/silence'
import { keptFilesOf } from '#services/master/instances/deployments'
import { instanceDetail } from '#services/master/instances/detail'
import { moveOnRequest } from '#services/master/instances/moves'
import { redeploy } from '#services/master/store/instances'
import { member } from '#test/cluster'
import { PlayedCluster } from '#test/played-cluster'
import { eventually } from '#test/processes'

const resilient = { type: 'resilient' }
const layoutOf = (service) => ['active', 'standby', 'pbs'].map((title) => member(service, title)?.computer)
const detailOf = (cluster, { guid }) =>
  cluster.read(async (snapshot) => instanceDetail(snapshot, await instanceFor(snapshot, 'read', guid)))

t.test('what a silent computer runs is not ok, and neither are the sites that need it', async (t) => {
  const cluster = await PlayedCluster.create(t)
  const host = await cluster.request('front', { sla: { computer_guid: 'COMP-1' } })
  await cluster.request('app', { sla: { computer_guid: 'COMP-2' } })
  const site = { shared: true, sla: { instance_guid: host.guid }, parameters: { 'url-service': 'app' } }
  t.match(await cluster.request('site', site), { status: 'ok', message: /^$/ })

  for (const [id, title] of [
    ['COMP-1', 'front'],
    ['COMP-2', 'app'],
  ]) {
    await cluster.switchOff(id)
    await cluster.write((change) => redeploy(change, host.guid))
    await cluster.settle()
    const message = new RegExp(`${id} is silent.*Bring ${id} back, or say "slapstack computer lost ${id}"`)
    t.match(await cluster.service(title), {
      status: 'error',
      degraded: false,
      message,
      instances: [{ status: 'error', message }],
    })
    t.match(await cluster.service('site'), {
      status: 'error',
      message: `It needs "${title}"`,
      instances: [{ status: 'error', message }],
    })
    t.match((await cluster.findings()).join('\n'), `${title} is down`)
    await cluster.switchOn(id)
    t.match(await cluster.service(title), { status: 'pending' }, 'its old report does not count')
    await cluster.settle()
    t.match(await cluster.service('site'), { status: 'ok' })
  }
  t.same(await cluster.findings(), [])
})

t.test('a master that has just started, or whose clock has jumped, takes nobody for down', async (t) => {
  const cluster = await PlayedCluster.create(t, 1)
  await cluster.request('app')
  const watcher = new SilenceWatcher(cluster.store, 1000)
  const statusAfterCheck = () => watcher.check().then(async () => (await cluster.service('app')).status)
  await eventually(() => watcher.check().then(() => watcher.isSure))
  cluster.now += 2e12
  t.equal(await statusAfterCheck(), 'ok')
  t.equal(await new SilenceWatcher(cluster.store, 1000).check().then(statusAfterCheck), 'ok')
  t.ok(await eventually(async () => (await statusAfterCheck()) === 'error'))
})

t.test('a root moves with its files and its sites, and its old copy can do nothing', async (t) => {
  const cluster = await PlayedCluster.create(t, 4)
  const before = await cluster.request('shop', { ...resilient, sla: { computer_guid: 'COMP-1' } })
  await cluster.request('site', { shared: true })
  await cluster.switchOff('COMP-1')
  await cluster.settle()
  const shop = await cluster.service('shop')
  const { guid, computer } = shop.instances[0]
  t.match(shop, { guid: before.guid, status: 'ok', connection: before.connection })
  t.ok(layoutOf(shop).includes(computer), 'a pinned root goes where its service is')
  t.match((await cluster.service('site')).instances, [{ computer, status: 'ok' }])
  const filesFor = (id) =>
    cluster.asComputer(id, async (change) => keptFilesOf(change, await instanceFor(change, 'hold the key of', guid)))
  t.equal(await filesFor(computer), 'a2VwdA==')
  await t.rejects(filesFor('COMP-1'), { code: 'NO_INSTANCE' })

  const move = (to) => cluster.write((change) => moveOnRequest(change, guid, to))
  await cluster.switchOn('COMP-1')
  await t.rejects(move('COMP-1'), { code: 'CANNOT_MOVE', message: 'not wiped yet' })
  await cluster.settle()
  t.match(await move('COMP-1'), { guid, computer: 'COMP-1' })
  await t.rejects(
    cluster.write((change) => moveOnRequest(change, member(shop, 'active').guid)),
    { message: 'holds data' },
  )
})

t.test('a reboot copies nothing, and a longer absence replaces the member', async (t) => {
  const cluster = await PlayedCluster.create(t, 4)
  const before = await cluster.request('shop', resilient)
  const { guid, computer } = member(before, 'standby')
  await cluster.switchOff(computer)
  await cluster.settle(4 * MINUTE)
  t.match(await cluster.service('shop'), {
    status: 'error',
    degraded: true,
    message: new RegExp(`serving, but degraded.*${computer} is silent. It is replaced on another computer at 2030`),
    groups: [{ isProtected: false, warnings: [/It is unprotected/] }],
  })
  await cluster.switchOn(computer)
  await cluster.settle(10 * MINUTE)
  t.match(member(await cluster.service('shop'), 'standby'), { guid, status: 'ok' })

  await cluster.switchOff(computer)
  await cluster.settle(5 * MINUTE)
  const shop = await cluster.service('shop')
  t.match(shop, { status: 'ok', degraded: false, groups: [{ isProtected: true }] })
  t.equal(new Set([computer, ...layoutOf(shop)]).size, 4)
  await cluster.switchOn(computer)
  await cluster.settle()
  t.equal((await cluster.service('shop')).instances.length, 4, 'the old standby is gone')
})

t.test('where no copy can be made, the service says why, and heals once there is room', async (t) => {
  const cluster = await PlayedCluster.create(t, 2)
  const { computer } = member(await cluster.request('shop', resilient), 'standby')
  await cluster.switchOff(computer)
  await cluster.settle(5 * MINUTE)
  t.match((await cluster.service('shop')).message, /No new copy can be made yet.*it runs the active instance/)
  await cluster.addComputer()
  await cluster.settle()
  t.match(await cluster.service('shop'), { status: 'ok', groups: [{ isProtected: true }] })
})

t.test('nothing is replaced while the active instance is down too', async (t) => {
  const cluster = await PlayedCluster.create(t, 4)
  const before = await cluster.request('shop', resilient)
  for (const id of layoutOf(before).slice(0, 2)) await cluster.switchOff(id)
  await cluster.settle(60 * MINUTE)
  t.same(layoutOf(await cluster.service('shop')), layoutOf(before))
})

t.test('a replaced PBS stays until its successor has its history', async (t) => {
  const cluster = await PlayedCluster.create(t)
  const old = member(await cluster.request('shop', resilient), 'pbs')
  await cluster.switchOff(old.computer)
  cluster.lastBackup = 2
  await cluster.settle(60 * MINUTE)
  t.match(
    (await cluster.service('shop')).instances.find(({ guid }) => guid === old.guid),
    { requested: false, state: 'started' },
  )
  await cluster.switchOn(old.computer)
  await cluster.settle()
  await cluster.settle(6 * MINUTE)
  const shop = await cluster.service('shop')
  t.same(
    cluster.pbsStatus(member(shop, 'pbs').guid).versions.map(({ id }) => id),
    [1, 2],
  )
  t.same([new Set(layoutOf(shop)).size, shop.instances.length], [3, 4], 'the members lie apart again')
})

t.test(
  'a replaced PBS stays with backups that its successor cannot take, and the members still move apart',
  async (t) => {
    const cluster = await PlayedCluster.create(t)
    const old = member(await cluster.request('shop', resilient), 'pbs')
    cluster.lastBackup = 2
    await cluster.settle()
    await cluster.switchOff(old.computer)
    cluster.lastBackup = 3
    await cluster.settle(60 * MINUTE)
    // The successor has the first backup from elsewhere, so the second would fill a gap.
    cluster.archives.get(member(await cluster.service('shop'), 'pbs').guid).ids.add(1)
    await cluster.switchOn(old.computer)
    await cluster.settle()
    t.same([...cluster.archives.get(old.guid).ids], [1, 2])
    await cluster.settle(6 * MINUTE)
    t.equal(new Set(layoutOf(await cluster.service('shop'))).size, 3)
  },
)

t.test(
  'a group with no PBS has a standby only away from its active instance, and drops a lost one at once',
  async (t) => {
    const cluster = await PlayedCluster.create(t, 1)
    const alone = await cluster.request('keys', { type: 'direct' })
    const fedBy = async () => (await detailOf(cluster, member(alone, 'active'))).parameters['resilient-import-url']
    t.match(alone, { status: 'ok', instances: { length: 2 }, groups: [{ warnings: [/No other computer has room/] }] })
    t.same(await cluster.findings(), [])
    const second = await cluster.addComputer()
    await cluster.settle()
    t.match(await fedBy(), member(await cluster.service('keys'), 'standby').guid)
    await cluster.switchOff(second)
    await cluster.settle()
    t.equal(await fedBy(), '')
    t.match(await cluster.service('keys'), { status: 'ok', groups: [{ isProtected: false, standbys: { length: 0 } }] })
    await cluster.switchOn(second)
    await cluster.settle()
    t.match(await cluster.service('keys'), { instances: { length: 3 }, groups: [{ isProtected: true }] })
  },
)

t.test('a closed computer takes nothing that moves', async (t) => {
  const cluster = await PlayedCluster.create(t, 2)
  const { instances } = await cluster.request('worker', { type: 'stateless' })
  await cluster.write((change) => changeComputer(change, 'COMP-2', { open: false }))
  await cluster.switchOff(instances[0].computer)
  await cluster.settle()
  t.match((await cluster.service('worker')).message, /It moves as soon as it can.*COMP-2: it is closed/)
})

t.test('a new build reaches standbys first, one instance at a time, and stops at one that fails', async (t) => {
  const cluster = await PlayedCluster.create(t)
  const shop = await cluster.request('shop', resilient)
  const [active, standby, pbs] = ['active', 'standby', 'pbs'].map((title) => member(shop, title))
  async function upgrade({ computer }) {
    await cluster.switchOn(computer, 'new-1')
    await cluster.settle()
    return [active, standby, pbs].map(({ guid }) => cluster.builds.get(guid))
  }
  t.same(await upgrade(active), ['old-1', 'old-1', 'old-1'])
  t.match(await cluster.findings(), [
    `shop (active) still runs an older slapstack: It follows its standby standby, so ${standby.computer}`,
  ])
  cluster.failing.add(standby.guid)
  await upgrade(standby)
  t.same(await upgrade(pbs), ['old-1', 'new-1', 'old-1'])
  t.match(
    (await cluster.findings()).join('\n'),
    'shop (pbs) still runs an older slapstack: It follows once standby is ok',
  )
  cluster.failing.clear()
  t.same(await upgrade(standby), ['new-1', 'new-1', 'new-1'])
  t.same(await cluster.findings(), [])
})
