import t from 'tap'
import { RELEASE } from '#test/master'
import { TestServer } from '#test/server'

t.test('after a restore by other means, a lease waits for the standbys or for a person', async (t) => {
  const server = await TestServer.create(t)
  const computer = await server.addComputer()
  const root = await server.admin.request('shop', RELEASE)
  for (const [number, role] of ['active', 'standby'].entries()) {
    const replica = { group: 'app', role, number: `${number}` }
    await server.admin.put(`instances/${root.guid}/children/app${number}`, { release: RELEASE, replica })
  }
  const [{ active }] = (await server.admin.get('services/shop')).groups
  const lease = () => computer.post(`instances/${active}/leases`, { epoch: 1, serial: 1, isServing: true })
  const { token } = await server.admin.post('enrolment-tokens', {})
  t.same(await lease(), { isGranted: true })

  await server.service.stop()
  t.match(await server.run('control-plane', 'restored', '--dir', server.folder), { status: 0 })
  await server.start()
  t.same(await lease(), { isGranted: false, isUnsure: true })
  await t.rejects(server.enrol(token, 'computer', 'late'), { status: 403 }, 'the token may have been used since')

  t.match(await server.run('failover', 'confirm', 'shop'), { status: 0 })
  t.same(await lease(), { isGranted: true })
})
