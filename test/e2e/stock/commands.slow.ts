import { join } from 'node:path'
import fc from 'fast-check'
import t from 'tap'
import { RELEASE, TestMaster } from '#test/master'
import { hostileText } from '#test/properties'
import { Stock } from '#test/stock'

const master = await TestMaster.create(t)
const { admin } = master
await master.addComputer({ partitions: 100, releases: [] })
const stockAdmin = Stock.forAdministrator(master)
const ann = new Stock(master.home, join(master.home, 'ann', 'slapos-client.cfg'))
const jsonIn = (text) => JSON.parse(/^\{$.*^\}$/ms.exec(text)[0])

t.test('configure client', async (t) => {
  await admin.post('users', { name: 'ann' })
  const { token } = await admin.post('enrolment-tokens', { user: 'ann' })
  const configure = (stock) =>
    stock.run('configure', 'client', '--master-url', master.url, '--master-url-web', master.url, '--token', token)
  t.has(await configure(ann), { status: 0 })
  const again = new Stock(master.home, join(master.home, 'again', 'slapos-client.cfg'))
  t.match(await configure(again), { status: 1, text: /Access denied/ })
})

t.test('request, supply, service info and remove', async (t) => {
  const title = 'my "web" / é'
  const request = () =>
    ann.run('request', title, RELEASE, '--parameters', 'name=<a> & é', '--node', 'computer_guid=COMP-1')
  const info = async () => jsonIn(await ann.text('service', 'info', title, '--news'))
  t.has(await request(), { status: 2 })
  t.match((await info()).news[0].text, /COMP-1: the release is not supplied/)
  t.match(await ann.run('supply', RELEASE, 'COMP-1'), { status: 1, text: /403 .*This call is for: admin/ })
  await stockAdmin.text('supply', RELEASE, 'COMP-1')

  const [root] = (await admin.get('instances')).items
  await master.report(root, { connection: { url: 'http://here/?a&b' } })
  t.match(await request(), { status: 0, text: /State is : started.*'url': 'http:\/\/here\/\?a&b'/s })
  t.has(await info(), {
    'software-url': RELEASE,
    'software-type': 'default',
    shared: false,
    'requested-state': 'start_requested',
    'instance-parameters': { name: '<a> & é' },
    'connection-parameters': { url: 'http://here/?a&b' },
    status: 'green',
  })
  t.match(await ann.run('request', title, `${RELEASE}2`), { status: 1, text: /409 .*slapstack upgrade/ })
  t.has(await stockAdmin.run('service', 'info', title), { status: 2 }, "it is not the administrator's")
  t.equal(await ann.console('result = product.web'), RELEASE)

  await stockAdmin.text('remove', RELEASE, 'COMP-1')
  t.has((await admin.get('computers/COMP-1')).releases, [{ state: 'leaving' }])
  await admin.post('computers/COMP-1/releases', { release: RELEASE })
})

t.test('service list, computer list and computer info are not cut at 40', async (t) => {
  for (let index = 0; index < 45; index++) {
    await admin.request(`service ${index}`, RELEASE, { shared: index % 2 === 0 })
    await admin.post('computers', { title: `spare ${index}` })
  }
  await admin.delete('services/service%200')
  t.equal((await stockAdmin.text('service', 'list')).match(/service \d+/g).length, 44)
  t.equal((await ann.text('computer', 'list')).match(/COMP-\d+/g).length, 46)
  t.match(await ann.text('computer', 'info', 'COMP-46'), /Reference: COMP-46.*Title +: spare 44/s)
  t.has(await ann.run('computer', 'info', 'COMP-47'), { status: 2 })
})

t.test('any text survives the way through the stock library', async (t) => {
  const title = hostileText.map((text) => text.replace(/[\r\n]/g, '\t'))
  const samples = fc.sample(fc.tuple(title, hostileText, hostileText), { seed: 1, numRuns: 25 })
  const cases = samples.map(([title, key, value], index) => [`${title}${index}`, { [`${key}.`]: `${value}.` }])
  const seen = await stockAdmin.console(
    `
result = []
for title, values in given:
  partition = request('${RELEASE}', title, values)
  partition.setConnectionDict(values)
  fetched = slap.registerComputerPartition('COMP-1', partition.getId())
  known = slap.registerOpenOrder().getInformation(title)
  parameters = fetched.getInstanceParameterDict()
  result.append([
    [parameters['instance_title'], {key: parameters[key] for key in values}],
    [partition.instance_title, fetched.getConnectionParameterDict()],
    [known._title, known._parameter_dict],
  ])`,
    cases,
  )
  t.strictSame(
    seen,
    cases.map((sent) => [sent, sent, sent]),
  )
})

t.test('the rest of the stock library', async (t) => {
  const result = await stockAdmin.console(`
from slapos.slap import NotFoundError
def refused(call):
  try:
    call()
  except NotFoundError:
    return True
root = request('${RELEASE}', 'tree', {'size': 7.0, 'none': None, 'empty': ''})
child = root.request('${RELEASE}', 'worker', 'child')
site = request('${RELEASE}', 'site', {'domain': 'a'}, shared=True, software_type='RootSoftwareInstance')
root.setConnectionDict({'url': 'b'}, site.getInstanceGuid())
root.error('it broke')
fetched = slap.registerComputerPartition('COMP-1', root.getId()).getInstanceParameterDict()
computer = slap.registerOpenOrder().requestComputer('by title')
result = {
  'parameters': root.getInstanceParameterDict(),
  'child': [child.root_instance_title, child.slap_software_type],
  'hosted': fetched['slave_instance_list'],
  'timestamp': isinstance(fetched['timestamp'], int),
  'addresses': len(root.getFullHostingIpAddressList()),
  'status': [p.getAccessStatus() for p in slap.registerComputer('COMP-1').getComputerPartitionList() if p.getId() == root.getId()],
  'computer': slap.registerComputer('COMP-1').getStatus()['text'],
  'credential': sorted(computer.generateCertificate()),
  'refusals': [refused(computer.generateCertificate), refused(computer.revokeCertificate), refused(computer.revokeCertificate),
    refused(lambda: child.rename('tree')), refused(root.destroyed), refused(slap.registerComputerPartition('COMP-1', 'slappart99').getState)],
}`)
  t.hasStrict(result, {
    parameters: { size: '7.0', none: 'None', empty: '' },
    child: ['tree', 'worker'],
    hosted: [{ slave_title: 'site', slap_software_type: 'default', domain: 'a', url: 'b' }],
    timestamp: true,
    addresses: 2,
    status: ['#error it broke'],
    computer: '#access COMP-1',
    credential: ['certificate', 'key'],
    refusals: [true, null, true, true, true, true],
  })
})
