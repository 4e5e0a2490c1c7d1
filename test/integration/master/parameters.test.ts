import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { resolveLocation } from '#profile/buildout/locations'
import { formatViolations } from '#profile/schemas/format-checks'
import { schemasBeside } from '#profile/schemas/release-schemas'
import { unknownParameters } from '#profile/schemas/unknown-parameters'
import { readFailoverPolicy } from '#services/master/groups/policy'
import { TestMaster } from '#test/master'

const HELLO = 'builtin:hello'
const RESILIENT = { type: 'resilient', shared: false }
const schemasOf = (name) => schemasBeside(resolveLocation(`builtin:${name}`, '/'))
const hello = await schemasOf('hello')

const master = await TestMaster.create(t)
const { admin } = master
const computer = await master.addComputer({ partitions: 20, releases: [HELLO] })
// Until a computer has reported the schemas, the master stores any value.
const STORED = { 'remove-backup-older-than': 'banana', 'failover-lease': '1s' }
await admin.request('old', HELLO, { type: 'resilient', parameters: STORED })
const report = { release: HELLO, status: 'ok', message: '', schemas: hello }
await computer.post(`computers/${computer.id}/release-reports`, report)

function fileOf(text) {
  const path = join(master.home, 'services.yaml')
  writeFileSync(path, text)
  return path
}
const resilientFile = (title, parameters) =>
  fileOf(JSON.stringify({ services: { [title]: { release: HELLO, type: 'resilient', parameters } } }))
const titles = async () => (await admin.get('services')).items.map(({ title }) => title)

t.test('each parameter of a resilient service takes what works, and nothing else', async (t) => {
  const schedules = [
    ['0 * * * *', '*/2 * * * * *', '@daily', ' 0 3 * * mon-fri\n', '0 0 29 2 *'],
    ['every day', '0 24 * * *', '* * * *', '03:30', '0 0 30 2 *', '@reboot', ' ', `${'1,'.repeat(1000)}1 * * * *`],
  ]
  const cases = {
    'resiliency-backup-periodicity': schedules,
    'resiliency-verify-periodicity': schedules,
    'remove-backup-older-than': [
      ['2W', '1D12h', ' 3B '],
      ['banana', '0B', '14', '2w', '7 days'],
    ],
    'resilient-clone-number': [
      ['0', ' 9 '],
      ['10', '-1', '1.5', '01', 'two'],
    ],
    'resiliency-time-limit': [
      ['1', '1.5', '21600'],
      ['0', '21601', '1h'],
    ],
    failover: [
      ['manual', ' Automatic '],
      ['auto', 'true'],
    ],
    'failover-lease': [
      ['3', '3s', ' 1h ', '1m30s'],
      ['1s', '2', '61m', '0', '10 s'],
    ],
    'failover-max-backup-age': [
      ['1s', '90', '5Y'],
      ['0', '2H', 'never'],
    ],
  }
  for (const name of ['hello', 'postgres', 'mariadb']) {
    const schemas = await schemasOf(name)
    for (const [key, [good, bad]] of Object.entries(cases)) {
      const isRefused = (value) => formatViolations(schemas, RESILIENT, { [key]: value }).length > 0
      t.same(['', ...good, ...bad].filter(isRefused), bad, `${name}: ${key}`)
    }
  }
  for (const [key, [good, bad]] of Object.entries(cases).filter(([key]) => key.startsWith('failover'))) {
    for (const value of good)
      t.doesNotThrow(() => readFailoverPolicy({ [key]: value }), `a group takes ${key} ${value}`)
    for (const value of bad) t.throws(() => readFailoverPolicy({ [key]: value }), /is unusable/)
  }
})

t.test('request, set and apply refuse an unusable value at once, with an example', async (t) => {
  const schedule = '--param=resiliency-backup-periodicity=every day'
  t.match(await master.run('request', 'new', HELLO, '--type=resilient', schedule), {
    status: 1,
    stderr: /"resiliency-backup-periodicity" cannot be "every day".*such as "0 \* \* \* \*".*Nothing was changed/,
  })
  t.match(await master.run('set', 'old', 'failover-lease=2s'), { status: 1, stderr: /from 3 to 3600 s.*such as 10s/ })
  t.match(await master.run('apply', resilientFile('new', STORED), '--dry-run'), {
    status: 1,
    stderr: /new: The parameter "remove-backup-older-than" cannot be "banana".*such as 2W.*\nnew: .*"failover-lease"/,
  })
  t.same([await titles(), (await admin.get('services/old')).parameters], [['old'], STORED])
})

t.test('a service that already stores one can be stopped, changed, mended and destroyed', async (t) => {
  await admin.request('old', HELLO, { type: 'resilient', parameters: STORED, state: 'stopped' })
  t.match(await master.run('apply', resilientFile('old', { ...STORED, name: 'Bo' })), { status: 0 })
  t.match(await master.run('set', 'old', 'failover-lease=5s'), { status: 0 }, 'one at a time')
  t.match(await admin.patch('services/old', { state: 'stopped' }), { parameters: { 'failover-lease': '5s' } })
  const gone = await admin.request('old', HELLO, { state: 'destroyed', parameters: { failover: 'never' } })
  t.equal(gone.state, 'destroyed')
})

t.test('an unknown parameter gets a warning with the nearest name, apart from the JSON', async (t) => {
  const warning = 'The parameter "failovr" is unknown. Did you mean "failover"?\n'
  const file = resilientFile('typo', { failovr: 'automatic' })
  for (const [command, stderr] of [
    [['request', 'typo', HELLO, '--type=resilient', '--param=failovr=automatic'], `Warning: ${warning}`],
    [['set', 'typo', 'failovr=manual'], `Warning: ${warning}`],
    [['apply', file, '--dry-run'], `Warning: typo: ${warning}`],
    [['set', 'typo', 'failovr=', 'name=Ada'], ''],
  ]) {
    const result = await master.run(...command, '--json')
    t.same([result.status, result.stderr, typeof JSON.parse(result.stdout)], [0, stderr, 'object'], command.join(' '))
  }
  t.match(await master.run('request', 'lost', 'builtin:helo'), { status: 0, stderr: 'Did you mean "builtin:hello"?' })
})

t.test('every built-in release knows its own names', async (t) => {
  const unknown = async (name, type, keys, shared = false) =>
    unknownParameters(await schemasOf(name), { type, shared }, Object.fromEntries(keys.map((key) => [key, 'x'])))
  for (const name of ['hello', 'postgres', 'mariadb']) {
    for (const type of ['default', 'resilient', `${name}-export`])
      t.match(await unknown(name, type, ['shared_buffers']), ['"shared_buffers" is unknown'], `${name} ${type}`)
    t.same(await unknown(name, 'resilient', ['-sla-0-computer_guid', '-sla-pbs1-region', 'resilient-cloning']), [])
    t.same(await unknown(name, `${name}-export`, ['namebase']), [])
    t.match(await unknown(name, 'default', ['failover']), ['It is a parameter of the type "resilient".'])
  }
  t.match(await unknown('hello', 'Resilient', []), ['no type "Resilient". Did you mean "resilient"?'])
  t.match(unknownParameters(hello, RESILIENT, { 'name:Ada': '' }), ['Did you mean "name"?'], 'as YAML reads {name:Ada}')
  t.match(await unknown('frontend', 'replicate', ['frontend-quantity']), ['Did you mean "-frontend-quantity"?'])
  t.match(await unknown('frontend', 'default', ['custom-domain'], true), ['Did you mean "custom_domain"?'])
  t.same(await unknown('frontend', 'default', ['enable-quic', '-frontend-2-state', 'master-key-token-sha256']), [])
  t.same(await unknown('frontend', 'default', ['domain', 'ssl_crt', 'key-token-sha256'], true), [])
})

t.test('a variable in a file gets a warning, which shows no secret', async (t) => {
  const values = ['§{SECRET_KEY}', 'a§{DB:-hunter2}', '§{{ secrets.KEY }}', '§HOME/x', '§(cat key)', 'US§5', 'pa§§WORD']
  const parameters = Object.fromEntries(values.map((value, index) => [`-sla-${index}-x`, value.replaceAll('§', '$')]))
  const { status, stderr } = await master.run('apply', resilientFile('vars', { ...parameters, token: 'x-$HUNTER2' }))
  t.equal(status, 0)
  t.same(
    [...stderr.matchAll(/ holds (.*), which is sent as that very text/g)].map(([, shown]) => shown.replace('$', '§')),
    ['§{SECRET_KEY}', '§{DB...}', '§{{ secrets.KEY }}', '§HOME', '§(cat key)', 'what looks like a variable'],
  )
  t.match(await master.run('request', 'from-file', HELLO, '--param-file', fileOf('name: $NAME')), {
    status: 0,
    stderr: '"parameters.name" holds $NAME',
  })
})

t.test('set takes a parameter that starts with a dash, and still refuses an unknown option', async (t) => {
  const { stdout } = await master.run('set', 'typo', '-sla-1-a=1', '--json', 'name=Al', '--', '-sla-2-b=2')
  t.same(JSON.parse(stdout).parameters, { '-sla-1-a': '1', '-sla-2-b': '2', name: 'Al' })
  t.match(await master.run('set', 'typo', '-sla-1-a=2', '--wiat'), { status: 1, stderr: "unknown option '--wiat'" })
})

t.test('a new title must not be blank', async (t) => {
  for (const title of ['   ', '\t', '\u00a0\u200b']) {
    await t.rejects(admin.request(title, HELLO), { code: 'BAD_TITLE' })
    await t.rejects(admin.patch('services/typo', { title }), { code: 'BAD_TITLE' })
    await t.rejects(admin.patch(`computers/${computer.id}`, { title }), { code: 'BAD_TITLE' })
    await t.rejects(admin.post('computers', { title }), { code: 'BAD_TITLE' })
  }
  t.match(await master.run('apply', resilientFile('  ', {}), '--dry-run'), { status: 1, stderr: 'must not be blank' })
})
