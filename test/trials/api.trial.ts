import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { ApiCaller } from '#test/api-caller'
import { TestMaster } from '#test/master'
import { useOwnNetwork } from '#test/network'
import { checkout, run } from '#test/processes'
import { addData } from './api-data.ts'

const SCHEMATHESIS = join(checkout, '.cache', 'schemathesis', 'bin', 'schemathesis')
const SETTINGS = join(import.meta.dirname, 'schemathesis.toml')
const CHECKS = 'not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance'
const HANG_SECONDS = 15
/** Deletions come last, so that the other calls find something. */
const PASSES = [
  ['--exclude-method', 'DELETE'],
  ['--include-method', 'DELETE'],
]

// The master calls addresses that its callers declare. Here, every address that it can reach is the trial's own.
await useOwnNetwork(t)

/** Neither caller can lose its role: the first administrator always keeps it, and a user cannot change roles. */
const CALLERS = {
  'an administrator': async (master) => {
    const { token, id } = await master.admin.post('tokens', {})
    return Object.assign(new ApiCaller(master, { token }), { tokenId: id })
  },
  'a user': (master) => master.addUser('ann'),
}

function operationsOf({ paths }) {
  return Object.entries(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`),
  )
}

function fuzz(master, caller, trial, filter) {
  const options = [
    ...['--url', master.url, '--tls-verify', master.caFile],
    ...['--header', `Authorization: Bearer ${caller.credential.token}`],
    ...['--checks', CHECKS, '--request-timeout', `${HANG_SECONDS}`, '--continue-on-failure'],
    ...['--seed', process.env.SEED ?? '1', '--max-examples', process.env.RUNS ?? '30', '--no-shrink'],
    ...['--phases', 'coverage,fuzzing', '--generation-database', 'none', '--suppress-health-check', 'all'],
    ...['--warnings', 'off', '--no-color'],
  ]
  const env = {
    API_TRIAL: JSON.stringify(trial),
    SCHEMATHESIS_HOOKS: 'api_hooks',
    PYTHONPATH: import.meta.dirname,
    // tap sets this variable, and schemathesis would then draw its progress.
    FORCE_COLOR: undefined,
    PYTHONDONTWRITEBYTECODE: '1',
  }
  return run(SCHEMATHESIS, ['--config-file', SETTINGS, 'run', 'openapi.json', ...options, ...filter], {
    cwd: master.home,
    env,
  })
}

function summaryOf(answers, operations) {
  const counts = {}
  for (const { status } of answers) counts[status] = (counts[status] ?? 0) + 1
  const succeeded = operations.filter((one) =>
    answers.some(({ operation, status }) => operation === one && status < 300),
  )
  return `${answers.length} calls to ${operations.length} operations, of which ${succeeded.length} succeeded at least once. By status: ${JSON.stringify(counts)}`
}

t.jobs = 2
for (const [who, signIn] of Object.entries(CALLERS)) {
  t.test(`as ${who}, no call fails or hangs`, async (t) => {
    const master = await TestMaster.create(t)
    const caller = await signIn(master)
    const before = await caller.get('me')
    const description = await caller.get('openapi.json')
    writeFileSync(join(master.home, 'openapi.json'), JSON.stringify(description))
    const answersFile = join(master.home, 'answers.jsonl')
    const trial = { ...(await addData(t, master, caller)), ownCredential: caller.tokenId, answersFile }

    for (const filter of PASSES) {
      const { status, stdout, stderr } = await fuzz(master, caller, trial, filter)
      console.error(stdout + stderr)
      t.equal(status, 0, `schemathesis ${filter.join(' ')}`)
    }

    const answers = readFileSync(answersFile, 'utf8').trimEnd().split('\n').map(JSON.parse)
    const operations = operationsOf(description)
    const missed = operations.filter((one) => !answers.some(({ operation }) => operation === one))
    t.same(missed, [], 'every operation was called')
    t.same(master.service.log.match(/^.*A request failed.*$/gm), null, "the master's log shows no fault")
    t.same(await caller.get('me'), before, 'its credential counted to the end')
    t.comment(summaryOf(answers, operations))
  })
}
