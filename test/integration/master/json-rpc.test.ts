import t from 'tap'
import { ApiCaller } from '#test/api-caller'
import { RELEASE, TestMaster } from '#test/master'
import { output, peer } from '#test/processes'

const master = await TestMaster.create(t)
const { admin } = master
const exchanges = []

async function call(actor, name, body = {}) {
  const reply = await actor.rpc(name, body)
  exchanges.push([`/slapos.${name}`, body, reply])
  return reply
}

const holding = ({ key, certificate }) => new ApiCaller(master, { key, cert: certificate })
const request = (title, fields) => ({ title, software_release_uri: RELEASE, software_type: 'default', ...fields })

t.test('a service lives and ends through JSON-RPC alone', async (t) => {
  const node = { computer_guid: (await admin.post('computers', { title: 'one' })).id }
  const installation = { ...node, software_release_uri: RELEASE }
  const computer = holding(await call(admin, 'post.v0.compute_node_certificate', node))
  t.same(await call(computer, 'get.v0.hateoas_url'), { hateoas_url: `${master.url}/hateoas` })
  t.match(await call(admin, 'get.v0.compute_node_status', node), { text: /^#error no data/ })

  const web = request('web', { parameters: { size: 5, on: true, list: ['a', 1.5, null] } })
  t.match(await call(admin, 'post.v0.software_instance', web), { status: 102, message: /not supplied/ })
  await call(admin, 'post.v0.software_installation', installation)
  const routed = {
    'ip-address': '10.1.0.2',
    'gateway-ip-address': '10.1.0.1',
    netmask: '24',
    'network-address': '10.1.0.0',
  }
  const list = [0, 1].map((index) => ({
    partition_id: `slappart${index}`,
    ip_list: [{ 'ip-address': `10.0.0.${index}`, 'network-interface': 'tap' }, routed],
  }))
  await call(computer, 'put.v0.compute_node_format', { ...node, compute_partition_list: list })
  t.match(await call(admin, 'get.v0.compute_node_status', node), { text: /^#access/ })

  t.same((await call(computer, 'allDocs.v0.compute_node_software_installation_list', node)).result_list, [
    { software_release_uri: RELEASE, state: 'available' },
  ])
  await call(computer, 'put.v0.software_installation_error', { ...installation, message: 'no \u001b[0mcompiler' })
  t.has((await admin.get('computers/COMP-1')).releases, [{ status: 'error', message: 'no [0mcompiler' }])
  await call(computer, 'put.v0.software_installation_reported_state', { ...installation, reported_state: 'available' })

  const root = await call(computer, 'get.v0.compute_partition', { ...node, compute_partition_id: 'slappart0' })
  t.hasStrict(root, {
    parameters: { size: '5', on: 'True', list: "['a', 1.5, None]" },
    ip_list: [['tap', '10.0.0.0']],
    full_ip_list: [['slappart0', '10.1.0.2', '10.1.0.1', '24', '10.1.0.0']],
  })
  const named = { instance_guid: root.instance_guid }
  const instance = holding(await call(computer, 'get.v0.software_instance_certificate', named))
  const child = await call(instance, 'post.v0.software_instance', request('backup', { software_type: 'pull-backup' }))
  t.has(child, { root_instance_title: 'web', sla_parameters: { retention_delay: '7.0' } })
  await call(instance, 'put.v0.software_instance_title', { instance_guid: child.instance_guid, title: 'pbs' })
  const site = await call(admin, 'post.v0.software_instance', request('site', { shared: true }))
  t.has((await call(instance, 'allDocs.v0.instance_node_instance_list', named)).result_list, [{ title: 'site' }])
  const values = { instance_guid: site.instance_guid, connection_parameter_dict: { url: 'here' } }
  await call(instance, 'put.v0.software_instance_connection_parameter', values)
  t.has(await call(admin, 'get.v0.instance_tree', { title: 'site' }), { connection_parameters: { url: 'here' } })
  t.same((await call(admin, 'allDocs.v0.instance_tree_list')).result_list, [{ title: 'site' }, { title: 'web' }])

  const status = async () => (await call(admin, 'get.v0.software_instance', named)).access_status_message
  await call(instance, 'put.v0.software_instance_bang', { ...named, message: 'again' })
  await call(computer, 'put.v0.compute_node_bang', { ...node, message: 'rebooted' })
  t.has((await call(computer, 'allDocs.v0.compute_node_instance_list', node)).result_list.length, 2)
  await call(computer, 'put.v0.software_instance_error', { ...named, message: 'broken' })
  t.equal(await status(), '#error broken')
  await call(computer, 'put.v0.software_instance_reported_state', { ...named, reported_state: 'started' })
  t.equal(await status(), '#access Instance correctly started')
  await call(computer, 'post.v0.compute_node_usage', { ...node, tioxml: '<journal><transaction/></journal>' })

  t.has(await call(admin, 'post.v0.software_instance', { ...web, state: 'destroyed' }), { status: 102 })
  await call(computer, 'put.v0.software_instance_reported_state', { ...named, reported_state: 'destroyed' })
  await t.rejects(admin.rpc('get.v0.software_instance', named), {
    status: 403,
    type: 'NO_INSTANCE',
    title: /no instance/,
  })
  await t.rejects(admin.rpc('get.v0.software_instance', {}), { status: 400 })
  await t.rejects(admin.rpc('post.v0.software_instance', request('x', { parameters: { id: 2 ** 60 } })), /too large/)
  await call(admin, 'remove.v0.compute_node_certificate', node)
  await t.rejects(computer.rpc('get.v0.hateoas_url'), { status: 401 })
})

t.test('those calls cover the schemas of slapos.core, and fit them', async (t) => {
  const check = `
import importlib.resources, json, sys, jsonschema
paths = json.loads(importlib.resources.files('slapos').joinpath('proxy/json_rpc.json').read_text())['paths']
exchanges = json.load(sys.stdin)
for path, body, reply in exchanges:
  call = paths[path]['post']
  jsonschema.validate(body, call['requestBody']['content']['application/json']['schema'])
  jsonschema.validate(reply, call['responses']['200']['content']['application/json']['schema'])
print(json.dumps(sorted(set(paths) - {path for path, _, _ in exchanges})))`
  t.same(JSON.parse(await output(peer('python'), ['-c', check], { input: JSON.stringify(exchanges) })), [])
})
