import fc from 'fast-check'
import t from 'tap'
import { stringify } from 'yaml'
import { forAll, hostileText } from '#test/properties'
import { planChanges } from './plan.ts'
import { parseServiceFile } from './service-file.ts'

const request = fc.record({
  release: fc.constantFrom('builtin:hello', 'file:///other'),
  type: fc.constantFrom('default', 'resilient'),
  shared: fc.boolean(),
  state: fc.constantFrom('started', 'stopped'),
  parameters: fc.dictionary(fc.constantFrom('a', 'b.c', '-sla-1-x', 'Name'), hostileText, { noNullPrototype: true }),
  sla: fc.dictionary(fc.constantFrom('computer_guid', 'region'), fc.constantFrom('007', '1.10', 'no'), {
    noNullPrototype: true,
  }),
})

t.test('properties', async (t) => {
  await forAll(t, 'a service that was written out as YAML or JSON needs no change', [request], (one) =>
    [stringify, JSON.stringify].every((write) => {
      const [step] = planChanges(
        parseServiceFile(write({ services: { x: one } })),
        new Map([['x', { ...one, open: true }]]),
      )
      return step.action === 'keep'
    }),
  )
  await forAll(t, 'any difference is acted on or refused', [request, request], (wanted, current) => {
    const [{ action }] = planChanges([{ title: 'x', request: wanted }], new Map([['x', { ...current, open: false }]]))
    if (wanted.type !== current.type || wanted.shared !== current.shared) return action === 'refuse'
    return (
      action ===
      (stringify(wanted, { sortMapEntries: true }) === stringify(current, { sortMapEntries: true }) ? 'keep' : 'update')
    )
  })
})

t.test('anchors, merges and any letter case are read, and values stay as typed', async (t) => {
  const text = `x-site: &site {Release: "builtin:frontend", shared: Yes}
SERVICES:
  007:
    <<: *site
    State: Stopped
    Memory: 1.5 gb
    cpus: .5
    parameters: {version: 1.10, nested: {a: [1]}}
    sla:`
  const parameters = { version: '1.10', nested: '{"a":[1]}' }
  const request = {
    release: 'builtin:frontend',
    type: 'default',
    shared: true,
    state: 'stopped',
    parameters,
    secrets: {},
    links: {},
    sla: {},
    limits: { memory: 1.5 * 2 ** 30, cpus: 0.5 },
  }
  t.strictSame(parseServiceFile(text), [{ title: '007', request, open: undefined }])
})

t.test('a wrong file is refused with its line', async (t) => {
  const levels = Array.from({ length: 30 }, (_unused, n) => `x-${n + 1}: &a${n + 1} {<<: [*a${n}, *a${n}]}`)
  const cases = {
    '': 'it is empty',
    'services:\n  a: {release: x}\n  a: {release: y}': 'line 3: "a" is given twice',
    'services:\n  a: {type: x}': 'line 2: "a" has no release',
    'services:\n  a: {release: x, shared: maybe}': 'neither true nor false',
    'services:\n  a: {release: x, state: paused}': 'one of: started, stopped, destroyed',
    'services:\n  "..": {release: x}': 'the title ".." must not be',
    'services:\n  a: *nowhere': 'no anchor &nowhere',
    'services: &all {<<: *all}': 'merges itself',
    [`x-0: &a0 {release: x}\n${levels.join('\n')}\nservices: {a: *a30}`]: 'too many values',
  }
  for (const [text, message] of Object.entries(cases)) t.throws(() => parseServiceFile(text), { message }, message)
})

t.test('hosts come first and destruction last, and a reset token is kept', async (t) => {
  const specs = parseServiceFile(`services:
    gone: {release: r, state: destroyed}
    never: {release: r, state: destroyed}
    site: {release: r, shared: true, parameters: {url: new}}
    host: {release: r}`)
  const defaults = { release: 'r', type: 'default', state: 'started', sla: {}, open: false }
  const site = { ...defaults, shared: true, parameters: { url: 'old', 'key-token-sha256': 'hash' } }
  const steps = planChanges(specs, new Map(Object.entries({ site, gone: defaults })))
  t.same(
    steps.map(({ action, spec }) => `${action} ${spec.title}`),
    ['keep never', 'create host', 'update site', 'destroy gone'],
  )
  t.same(steps[2].spec.request.parameters, { url: 'new', 'key-token-sha256': 'hash' })
})

t.test("a link's target is applied first, bindings are in the diff, and a cycle is refused", async (t) => {
  const specs = parseServiceFile(`services:
    shop: {release: r, links: {db: "ann/db:url", other: bob/shop}, secrets: {password: shop-password}}
    db: {release: r, links: {log: "a:b"}}
    "a:b": {release: r}`)
  const steps = planChanges(specs, new Map(), 'ann')
  t.same(
    steps.map(({ spec }) => spec.title),
    ['a:b', 'db', 'shop'],
  )
  t.same(steps[2].differences.slice(1, 3), [
    { field: 'secrets.password', from: null, to: 'shop-password' },
    { field: 'links.db', from: null, to: 'ann/db:url' },
  ])
  const cycle = parseServiceFile('services: {a: {release: r, links: {x: b}}, b: {release: r, links: {x: a}}}')
  t.throws(() => planChanges(cycle, new Map()), { message: 'a -> b -> a' })
})

t.test('a limit that a file changes or leaves out is a difference, and a wrong one names its line', async (t) => {
  const file = (limit) => `services:\n  db:\n    release: builtin:hello\n    ${limit}\n`
  const [spec] = parseServiceFile(file('memory: 2G'))
  const current = { ...spec.request, open: false, limits: { memory: 2 ** 30, cpus: 1 } }
  t.same(planChanges([spec], new Map([['db', current]]))[0].differences, [
    { field: 'memory', from: '1G', to: '2G' },
    { field: 'cpus', from: '1', to: null },
  ])
  t.throws(() => parseServiceFile(file('memory: 512')), /line 4.*"512" is no limit on memory.*such as 256M/i)
})
