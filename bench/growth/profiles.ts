import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { TestCluster } from '#test/cluster'
import { eventually, program } from '#test/processes'
import { ClusterApi } from '#test/release'
import { scratch, writeProfiles } from '#test/scratch'
import { costOf, costOfProgram } from '../cost.ts'
import { atBothSizes, LINEAR, reportGrowth } from './ratios.ts'

const RUNNER = join(dirname(program), 'runner.js')
/** The start of Node.js is in both figures, so a linear job stays below this. */
const WITH_START = 10

const numbers = (count) => Array.from({ length: count }, (_unused, index) => index)

function profileOf(count, options) {
  const names = numbers(count).map((index) => `part${index}`)
  const sections = names.map((name) => `[${name}]\n${options(name)}\n`)
  return `[buildout]\nparts = ${names.join(' ')}\n${sections.join('')}`
}

/** Runs a profile with the same program that the agent uses. */
async function runProfile(directory, text) {
  writeProfiles(directory, { 'software.cfg': text, 'instance.cfg': '' })
  const tools = { program, node: process.execPath, build: '1' }
  const input = JSON.stringify({ profile: join(directory, 'software.cfg'), directory, tools })
  const cost = await costOfProgram([RUNNER], { input })
  if (!cost.stdout.includes('"outcome":"done"')) throw new Error(`The profile failed: ${cost.stdout || cost.log}`)
  return cost
}

const RECIPES = {
  'write a file': (name) => `recipe = slapos.recipe.template\ninline = text\noutput = made/${name}`,
  'run a command once': (name) => `recipe = plone.recipe.command\ncommand = : >made/${name}\nlocation = made/${name}`,
}

export async function parts(t) {
  for (const [kind, options] of Object.entries(RECIPES)) {
    const costs = await atBothSizes(500, async (count) => {
      const directory = writeProfiles(scratch(t), { 'made/first': '' })
      const profile = profileOf(count, options)
      const [first, again] = [await runProfile(directory, profile), await runProfile(directory, profile)]
      if (readdirSync(join(directory, 'made')).length !== count + 1) throw new Error('Not every part was installed.')
      return { 'the first run': first, 'the next run': again, 'all dropped': await runProfile(directory, profileOf(0)) }
    })
    for (const step of Object.keys(costs[0])) {
      const both = costs.map((cost) => cost[step])
      reportGrowth(`500 and 5,000 parts that ${kind}: ${step}`, both, { time: WITH_START })
    }
  }
}

/** Each template prints how many different `names` there are. */
const TEMPLATES = {
  unique: '{{ (names + names) | unique | list | length }}',
  'set()': '{{ set(names + names) | length }}',
  'a set that grows': `{% set seen = set() %}{% for name in names + names %}{% if name not in seen %}
    {%- do seen.add(name) %}{% endif %}{% endfor %}{{ seen | length }}`,
  'a dict that grows': `{% set seen = {} %}{% for name in names + names %}{% do seen.update({name: len(seen)}) %}
    {%- endfor %}{{ seen | length }}`,
}

async function render(t, count, template) {
  const names = `{% set names = [] %}{% for n in range(${count}) %}{% do names.append('site%06d.test' % n) %}{% endfor %}`
  const directory = writeProfiles(scratch(t), { template: names + template })
  const part = () => 'recipe = slapos.recipe.template:jinja2\nurl = template\noutput = result'
  const cost = await runProfile(directory, profileOf(1, part))
  const result = readFileSync(join(directory, 'result'), 'utf8')
  if (Number(result) !== count) throw new Error(`The template counted ${result} of ${count} names.`)
  return cost
}

export async function templates(t) {
  for (const [name, template] of Object.entries(TEMPLATES)) {
    const costs = await atBothSizes(2000, (count) => render(t, count, template))
    reportGrowth(`A template with 2,000 and 20,000 host names: ${name}`, costs, { time: WITH_START })
  }
}

/** The root waits for a value of each child, so it runs again as they publish. */
function parentOf(count, release) {
  const child = (name) => `recipe = slapos.cookbook:request\nname = ${name}\nsoftware-url = ${release}\nreturn = name`
  return profileOf(count, child)
}

export async function children(t) {
  const cluster = await TestCluster.withoutDemo(t, '--nodes', '1', '--partitions', '120')
  const driver = new ClusterApi(t, cluster)
  const publish = () => 'recipe = slapos.cookbook:publish\nname = child'
  const childRelease = await driver.release('child', profileOf(1, publish))
  await driver.deploy('warm', childRelease)
  const { master, 'COMP-1': agent } = cluster.facts.pids

  const costs = await atBothSizes(10, async (count) => {
    const title = `parent${count}`
    const release = await driver.release(title, parentOf(count, childRelease))
    async function hasSettled() {
      const { status, instances } = await driver.get(`services/${title}`)
      return status === 'ok' && instances.length === count + 1
    }
    return costOf({ pids: [master, agent] }, async () => {
      await driver.request(title, release)
      await eventually(hasSettled, 300_000)
    })
  })
  reportGrowth('A tree of 10 and of 100 children, until it has settled', costs, { time: LINEAR })
}
