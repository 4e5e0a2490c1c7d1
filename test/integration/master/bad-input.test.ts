import { connect } from 'node:net'
import t from 'tap'
import { ApiCaller, marshalAsPython, requestForm } from '#test/api-caller'
import { RELEASE, TestMaster } from '#test/master'
import { slowTest } from '#test/slow'

const MIB = 1024 * 1024
const names = (count) => Array.from({ length: count }, (_, index) => `k${index}`)
const mapOf = (count) => Object.fromEntries(names(count).map((name) => [name, '']))

const master = await TestMaster.create(t)
const { admin } = master
const computer = await master.addComputer()

async function refuses(t, cases, send) {
  const { cursor } = await admin.get('changes')
  for (const [name, [input, status, text]] of Object.entries(cases)) t.match(await send(input), { status, text }, name)
  t.same((await admin.get(`changes?after=${cursor}`)).items, [], 'nothing changed')
}

t.test('bad XML', async (t) => {
  const entities = Array.from({ length: 9 }, (_unused, n) => `<!ENTITY e${n + 1} "${`&e${n};`.repeat(10)}">`).join('')
  const wrapped = (xml) => `<marshal>${xml}</marshal>`
  const cases = {
    'cut short': ['<marshal><dictionary>', 400, /XML cannot be read/],
    'entity expansion': [
      `<!DOCTYPE m [<!ENTITY e0 "x">${entities}]>${wrapped('<string>&e9;</string>')}`,
      400,
      /DOCTYPE/,
    ],
    'an external entity': [`<!DOCTYPE m [<!ENTITY e SYSTEM "file:///none">]>${wrapped('&e;')}`, 400, /DOCTYPE/],
    deep: [wrapped('<list>'.repeat(100_000)), 400, /nested deeper than 64/],
    wide: [wrapped(`<list>${'<none/>'.repeat(300_000)}</list>`), 400, /more than 250000 elements/],
    'many attributes': [`<marshal ${names(300_000).join('="" ')}=""/>`, 400, /more than 250000 attributes/],
    'many keys': [marshalAsPython(mapOf(10_001)), 400, /more than 10000 keys/],
    'no dictionary': [marshalAsPython(['a']), 400, /<dictionary> was expected/],
    'an object': [wrapped('<object module="os" class="system"/>'), 400, /<object> is not a value/],
    'a control character': [wrapped('<string>&#1;</string>'), 400, /XML cannot be read/],
    oversize: ['x'.repeat(40 * MIB), 413, /limit of 33554432 bytes/],
  }
  await refuses(t, cases, (xml) =>
    admin.slap('requestComputerPartition', { ...requestForm('bad', RELEASE), partition_parameter_xml: xml }),
  )
})

t.test('bad forms', async (t) => {
  const form = (fields) => new URLSearchParams({ ...requestForm('bad', RELEASE), ...fields }).toString()
  const cases = {
    'no release': ['a=b', 400, /software_release/],
    'Latin-1': [`${form()}&x=%E9`, 400, /not percent-encoded UTF-8/],
    'many fields': [form() + '&a=b'.repeat(1000), 400, /more than 100 fields/],
    'a title of two lines': [form({ partition_reference: 'a\nb' }), 400, /must be one line/],
    'a title of endless marks': [form({ partition_reference: `a${'\u0301'.repeat(9999)}` }), 400, /255 characters/],
    'an unknown state': [form({ state: marshalAsPython('paused') }), 400, /state/],
    'half an address': [form({ computer_id: 'COMP-1' }), 404, /no instance/],
  }
  await refuses(t, cases, (body) => admin.send('POST', '/requestComputerPartition', body))
})

t.test('bad JSON', async (t) => {
  const request = (fields) => JSON.stringify({ release: RELEASE, ...fields })
  const cases = {
    none: [undefined, 400, /body is invalid.*release/],
    'a retention that is no number': [request({ sla: { retention_delay: 'week' } }), 400, /number of days/],
    'cut short': ['{"release": "secret', 400, /^(?!.*secret).*not JSON/],
    deep: ['['.repeat(MIB), 400, /nested deeper than 64/],
    wide: [`[${'0,'.repeat(2_000_000)}0]`, 400, /more than 1000000 values/],
    'many keys': [request({ parameters: mapOf(10_001) }), 400, /more than 10000 keys/],
    'Latin-1': [Buffer.from(request({ parameters: { a: 'é' } }), 'latin1'), 400, /not UTF-8/],
    'a misspelt field': [request({ paramters: {} }), 400, /paramters/],
    'a number for text': [request({ parameters: { port: 80 } }), 400, /parameters\/port must be string/],
    'half a character': [request({ parameters: { a: '\ud800' } }), 400, /control characters/],
    'a large site': [request({ shared: true, parameters: { a: 'x'.repeat(70_000) } }), 413, /limit is 65536/],
    'a large SLA': [request({ sla: { a: 'x'.repeat(20_000) } }), 413, /limit is 16384/],
    oversize: [Buffer.alloc(100 * MIB, ' '), 413, /limit of 33554432 bytes/],
  }
  await refuses(t, cases, (body) => admin.send('PUT', '/v1/services/bad', body))

  const { headers, text } = await admin.send('GET', '/v1/services/none')
  t.match(headers['content-type'], 'application/problem+json')
  t.match(JSON.parse(text), { type: 'about:blank', title: 'Not Found', status: 404, detail: /"none"/, remedy: /list/ })
  for (const path of ['services?limit=0', 'instances?after=x', 'services/%E9']) {
    await t.rejects(admin.get(path), { status: 400 }, path)
  }
  t.has(await new ApiCaller(master).send('POST', '/v1/enrolments', 'x'.repeat(MIB)), { status: 413 })
})

t.test('bad partition lists', async (t) => {
  const partition = (id, addr = '127.0.0.1') => ({ reference: id, address_list: [{ addr }] })
  const cases = {
    'a path for an id': [[partition('../etc')], 400, /partition list is invalid/],
    'no address': [[partition('a', 'example')], 400, /IP address/],
    twice: [[partition('a'), partition('a')], 400, /listed twice/],
  }
  await refuses(t, cases, (list) =>
    computer.slap('loadComputerConfigurationFromXML', {
      xml: marshalAsPython({ reference: computer.id, partition_list: list }),
    }),
  )
})

slowTest(t, 'the limits admit a host with 10,000 shared instances', async (t) => {
  const host = await admin.request('frontend', RELEASE)
  const parameters = { url: 'http://127.0.0.1:8080/', custom_domain: 'a.example.test', note: 'x'.repeat(500) }
  const sites = []
  for (let start = 0; start < 10_000; start += 50) {
    const titles = Array.from({ length: 50 }, (_unused, index) => `site ${start + index}`)
    sites.push(
      ...(await Promise.all(titles.map((title) => admin.request(title, RELEASE, { shared: true, parameters })))),
    )
  }
  const { hosted } = await computer.get(`instances/${host.guid}`)
  t.equal(hosted.length, 10_000)

  const address = { computer_id: computer.id, computer_partition_id: 'slappart0' }
  const handedDown = requestForm('node', RELEASE, { parameters: { _: JSON.stringify(hosted) } })
  t.has(await computer.slap('requestComputerPartition', { ...address, ...handedDown }), { status: 200 })
  await master.report((await admin.get('services/frontend')).instances[1])
  await master.report(host, { hosted: sites.map(({ guid }) => ({ guid, connection: { note: 'y'.repeat(2000) } })) })
  t.has(await admin.get('services/site%209999'), { status: 'ok', connection: { note: 'y'.repeat(2000) } })
  const { text } = await computer.slap('getFullComputerInformation', { computer_id: computer.id })
  t.equal(text.match(/<string>slave_reference</g).length, 10_000)

  const titles = []
  for (let query = ''; query !== undefined; ) {
    const { items, next } = await admin.get(`services?limit=1000${query}`)
    titles.push(...items.map(({ title }) => title))
    query = next === null ? undefined : `&after=${encodeURIComponent(next)}`
  }
  t.same([titles.length, new Set(titles).size], [10_001, 10_001], 'pages leave none out')
})

t.test('a request that HTTP cannot carry is refused as a problem, like any other', async (t) => {
  await t.rejects(master.admin.get(`releases/${'x'.repeat(20_000)}`), { status: 431, code: 'HEAD_TOO_LARGE' })
  const socket = connect(5080, `${master.subnet}.0.2`).end('GET /v1/a b HTTP/1.1\r\n\r\n')
  t.match(Buffer.concat(await socket.toArray()).toString(), /^HTTP\/1.1 400 .*problem\+json.*"code":"BAD_HTTP"/s)
})
