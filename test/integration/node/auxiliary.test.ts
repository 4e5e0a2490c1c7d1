import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import * as Type from 'typebox'
import { parseValidJson } from '#runtime/formats/schema'
import { Watchdog } from '#services/node/fencing/watchdog'
import { NodeLayout } from '#services/node/state/layout'
import { programName } from '#services/node/supervisor/config'
import { readStatus, statusFile } from '#services/node/supervisor/keeper-status'
import { checkout, eventually, launch } from '#test/processes'
import { scratch } from '#test/scratch'
import { workbench } from '#test/workbench'
import { RunResult } from '#types/profile-run'

const KEEPER = join(checkout, 'services', 'node', 'supervisor', 'keeper.py')

/** Agents of earlier releases check each executable against these fields. */
const EarlierResult = Type.Object({
  executables: Type.Array(Type.Object({ folder: Type.String(), name: Type.String(), digest: Type.String() })),
})

function wrapper(path, auxiliary = '') {
  const part = path.replaceAll('/', '.')
  return `[buildout]\nparts += ${part}\n[${part}]\nrecipe = slapos.cookbook:wrapper
wrapper-path = ${path}\ncommand-line = false\nauxiliary = ${auxiliary}\n`
}

/** Runs a profile, and returns the runner's message to the agent. */
async function messageOf(t, profile) {
  return JSON.stringify(await workbench(t, { 'instance.cfg': profile }).run())
}

/** Lets every service crash under a keeper, and returns the names of those whose crashes would cause a failover. */
async function servicesThatCount(t, message) {
  const { executables } = parseValidJson(RunResult, message, 'The result')
  const layout = new NodeLayout(scratch(t))
  const programs = executables.map((service) => programName('slappart0', service))
  mkdirSync(layout.path('supervisor', 'kept'), { recursive: true })
  const keepers = programs.map((name) => launch('python3', [KEEPER, statusFile(layout, name), 'service', 'false']))
  const ended = keepers.map((keeper) => once(keeper, 'exit'))
  try {
    for (const name of programs) await eventually(async () => (await readStatus(layout, name))?.exits >= 4)
  } finally {
    for (const keeper of keepers) keeper.kill()
    await Promise.all(ended)
  }

  const names = []
  for (const service of executables) {
    const supervised = { layout, partition: 'slappart0', executables: [service] }
    if (await new Watchdog({ layout }, { supervised }).keepsFailing()) names.push(service.name)
  }
  return names
}

t.test('a declaration decides whether a failing service counts, whatever its name', async (t) => {
  const profile = [
    wrapper('etc/service/main'),
    wrapper('etc/service/metrics', 'true'),
    wrapper('etc/services/mailer', 'true'),
    wrapper('etc/services/metrics'),
    wrapper('etc/services/resilient-queue', 'false'),
  ]
  const message = await messageOf(t, profile.join(''))
  t.same(await servicesThatCount(t, message), ['main', 'metrics', 'resilient-queue'])
  t.equal(parseValidJson(EarlierResult, message, 'The result').executables.length, 5, 'an earlier agent accepts it')
})

t.test('without a declaration, the spelling of earlier releases decides', async (t) => {
  const message = await messageOf(t, wrapper('etc/service/main') + wrapper('etc/service/resilient-export'))
  const { executables } = JSON.parse(message)
  t.notMatch(
    JSON.stringify(executables),
    /auxiliary/i,
    'an earlier runner sent these, and an earlier agent stored them',
  )
  t.same(await servicesThatCount(t, message), ['main'])
})

t.test('the resilient stack declares its own service', async (t) => {
  const profile = `[buildout]\nextends = builtin:stack/resilient/pbsready.cfg\nparts = resilient-service
[resilient]\nrole = export\n[slap-parameter]\nnamebase = store`
  const { executables } = JSON.parse(await messageOf(t, profile))
  t.same(
    executables.map(({ folder, name, isAuxiliary }) => [folder, name, isAuxiliary]),
    [
      ['service', 'resilient-export', true],
      ['promise', 'resilient-export', undefined],
    ],
  )
})

t.test('only a service can be auxiliary', async (t) => {
  for (const path of ['bin/tool', 'etc/run/tool', 'etc/promise/tool']) {
    await t.rejects(messageOf(t, wrapper(path, 'true')), /line 4: .*"auxiliary", and tool is not one\. Put the wrapper/)
  }
  await t.rejects(messageOf(t, wrapper('etc/service/main', 'maybe')), /line 7: .*"auxiliary" must be true or false/)
})
