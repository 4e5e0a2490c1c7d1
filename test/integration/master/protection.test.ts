import t from 'tap'
import { DAY } from '#runtime/time'
import { deleteExpired } from '#services/master/housekeeping'
import { THE_MASTER } from '#services/master/store/callers'
import { addGroup } from '#test/groups'
import { InProcessMaster } from '#test/in-process-master'
import { RELEASE } from '#test/master'
import { eventually } from '#test/processes'
import { MEMBER_KEYS } from '#types/backup'

const master = await InProcessMaster.create(t, { silentAfter: 30 * 24 * 3600 })
const { admin } = master
const computers = [await master.addComputer({ partitions: 20 })]
for (const partitions of [10, 10]) computers.push(await master.addComputer({ partitions }))

const findingsOf = async (title) =>
  (await admin.get('overview')).findings.filter(({ service }) => service?.title === title)
const summariesOf = async (title) => (await findingsOf(title)).map(({ summary }) => summary)
const groupOf = async (title) => (await admin.get(`services/${title}`)).groups[0]
const hold = (standby, applied, warnings = []) => admin.put(`instances/${standby.guid}/standby`, { applied, warnings })
const usage = async () => (await admin.get('users/admin')).usage

async function resilient(title, { slas, ...fields } = {}) {
  const root = await admin.request(title, RELEASE, fields)
  return { root, ...(await addGroup(master, root, 'app', slas)) }
}

async function wipeDestroyed() {
  for (const instance of (await admin.get('instances')).items)
    if (instance.state === 'destroyed') await master.report(instance)
}

/** Makes the computer report that it holds all its instances except `lost`. */
async function loseData(...lost) {
  const computer = master.computers.get(lost[0].computer)
  const { assignments } = await computer.get(`computers/${computer.id}/work`)
  const holdings = assignments
    .filter(({ guid }) => !lost.some((instance) => instance.guid === guid))
    .map(({ partition, guid, born }) => ({ partition, guid, born }))
  await computer.put(`computers/${computer.id}/holdings`, { holdings })
}

t.test('a service is not protected until a standby holds a backup', async (t) => {
  const { active, standby } = await resilient('new')
  t.same(await summariesOf('new'), ['new is not yet protected'])
  await master.report(active)
  await eventually(async () => /first backup failed/.test((await groupOf('new')).warnings[0]))
  await hold(active, 1)
  t.has(await groupOf('new'), { isProtected: false }, 'only the word of a standby counts')
  await hold(standby, 1)
  t.match(await groupOf('new'), { isProtected: true, warnings: { length: 0 } })
  t.same(await summariesOf('new'), [])

  await hold(standby, 2, ['The view v is broken.'])
  t.match(await findingsOf('new'), [{ severity: 'warning', detail: 'The view v is broken.' }])
  await hold(standby, null)
  t.same(await summariesOf('new'), ['new is not yet protected'])
})

t.test('the members of each group are apart, also where a tree has two', async (t) => {
  const root = await admin.request('two', RELEASE)
  for (const name of ['db', 'app', 'cache']) {
    const members = Object.values(await addGroup(master, root, name))
    t.equal(new Set(members.map(({ computer }) => computer)).size, 3, name)
  }
  await t.rejects(admin.get('services/two/backups/1/files'), { code: 'NO_GROUP', message: /app, cache, db/ })
  t.same((await admin.get('services/two/backups?group=db')).groups, ['db'])
  await t.rejects(admin.get('services/two/backups?group=none'), { code: 'NO_GROUP' })
  await admin.delete('services/two?purge=true')
  await wipeDestroyed()
})

t.test('a standby beside its active instance is a finding', async (t) => {
  const sla = { computer_guid: computers[0].id }
  const { standby } = await resilient('crowded', { slas: { active: sla, standby: sla } })
  await hold(standby, 1)
  t.same(await summariesOf('crowded'), ['crowded has a standby on the same computer as its active instance'])
})

t.test('an instance cannot publish itself as a PBS', async (t) => {
  const { root, pbs, standby } = await resilient('posing')
  const { guid } = await admin.put(`instances/${root.guid}/children/impostor`, { release: RELEASE })
  for (const impostor of [guid, standby.guid])
    await master.report({ guid: impostor }, { connection: { [MEMBER_KEYS.pbs]: `https://${impostor}@127.0.0.1:9` } })
  t.same(
    (await admin.get('services/posing/backups')).standbys.map(({ pbsGuid }) => pbsGuid),
    [pbs.guid],
  )
})

t.test('an active instance whose computer has lost its data is not started, and says so', async (t) => {
  const { active, standby } = await resilient('burnt')
  const computer = master.computers.get(active.computer)
  const lease = () => computer.post(`instances/${active.guid}/leases`, { epoch: 1, serial: 1, isServing: true })
  const shown = async ({ guid }) => (await admin.get('services/burnt')).instances.find((one) => one.guid === guid)
  t.same(await lease(), { isGranted: true })
  await loseData(active)
  await loseData(standby)
  await master.report(active)
  t.same(await lease(), { isGranted: false })
  t.match(await shown(active), { status: 'error', message: /data is missing.*takeover.*instance confirm/ })
  t.notMatch((await shown(standby)).message, 'missing', 'a standby fills itself again')
  t.match(await findingsOf('burnt'), [{ severity: 'error', detail: /data is missing/ }])

  await admin.post(`instances/${active.guid}/confirm`)
  await master.report(active)
  t.same(await lease(), { isGranted: true })
  t.has(await shown(active), { status: 'ok' })
  await t.rejects(admin.post(`instances/${active.guid}/confirm`), { code: 'NOT_LOST' })
})

t.test('so does a plain service, while a PBS is a warning and a new instance is nothing', async (t) => {
  const [plain, fresh] = [await admin.request('plain', RELEASE), await admin.request('fresh', RELEASE)]
  await master.report(plain)
  await loseData(plain)
  await loseData(fresh)
  await master.report(plain)
  t.match(await admin.root('plain'), { status: 'error', message: 'Its data is missing' })
  t.match(await admin.root('fresh'), { status: 'pending', message: /^Waiting/ })
  const { pbs } = await resilient('forgetful')
  await loseData(pbs)
  t.ok((await summariesOf('forgetful')).includes('forgetful (PBS (app / 1)) has lost its data'))
})

t.test('the PBS of a destroyed service stays for 7 days', async (t) => {
  const before = await usage()
  const { root, pbs } = await resilient('oops', { parameters: { name: 'shop' } })
  await admin.patch('services/oops', { state: 'stopped' })
  const { instances } = await admin.delete('services/oops')
  t.same(instances.map(({ title }) => title).sort(), ['app0', 'app1', 'oops'])
  await wipeDestroyed()
  const kept = async () => (await admin.get('instances')).items.filter(({ guid }) => guid === pbs.guid)
  t.match(await kept(), [{ state: 'started', service: 'oops', message: 'keeps the backups until' }])
  await t.rejects(admin.get(`instances/${pbs.guid}`), { code: 'NO_INSTANCE' }, 'a wait for the wipe ends')
  t.match(await admin.get('destroyed-services/oops'), { guid: root.guid, parameters: { name: 'shop' } })
  t.match((await admin.get('services/oops/backups')).standbys, [{ pbsGuid: pbs.guid }])

  await admin.request('oops', RELEASE)
  t.same((await admin.get('services/oops/backups')).standbys, [], 'its title is free at once')
  t.match((await admin.get(`services/${root.guid}/backups`)).standbys, [{ pbsGuid: pbs.guid }])
  await admin.delete('services/oops?purge=true')
  const otherUser = await master.addUser('other-user')
  await t.rejects(otherUser.get(`services/${root.guid}/backups`), { status: 404 })

  async function after(days) {
    master.elapsedMs = days * DAY
    await master.service.store.write(THE_MASTER, deleteExpired)
    return (await admin.get('destroyed-services')).length
  }
  t.equal(await after(6.9), 1)
  t.equal(await after(7.1), 0)
  await wipeDestroyed()
  t.same(await kept(), [])
  t.same(await usage(), before)
})

t.test('--purge deletes the backups at once, or later', async (t) => {
  const before = await usage()
  for (const title of ['now', 'later']) await resilient(title)
  t.match(await master.run('destroy', 'now', '--yes', '--purge'), { status: 0, stdout: /^now is being destroyed.\n$/ })
  t.match(await master.run('destroy', 'later', '--yes'), { status: 0, stdout: /backups stay until.*backup clone/s })
  t.match(JSON.parse((await master.run('list', '--destroyed', '--json')).stdout), { length: 1, 0: { title: 'later' } })
  t.match(await master.run('destroy', 'later', '--purge'), { status: 1, stderr: 'Add --yes' })
  t.match(await master.run('destroy', 'later', '--purge', '--yes'), { status: 0 })
  await wipeDestroyed()
  t.same(await usage(), before)
})
