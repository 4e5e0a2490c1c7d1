import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { split } from 'shlex'
import t from 'tap'
import { routesOf } from '#client/apis/openapi'
import { recipeReference } from '#profile/recipes/reference'
import { parameterReference } from '#profile/schemas/parameter-reference'
import { loadSchemas } from '#profile/schemas/release-schemas'
import { builtinReleases } from '#runtime/installation'
import { TestMaster } from '#test/master'
import { checkout } from '#test/processes'
import { commandPathOf, examplesOf } from '../../packages/cli/commands/examples.ts'
import { createProgram } from '../../packages/cli/program.ts'

/** Checks a generated page against the code. Under "npm run docs", it writes the page first. */
function isCurrent(t, name, ...paragraphs) {
  const file = join(checkout, 'docs', 'reference', name)
  const text = `${paragraphs.flat(2).filter(Boolean).join('\n\n')}\n`
  if (process.env.UPDATE_DOCS) writeFileSync(file, text)
  t.equal(readFileSync(file, 'utf8'), text, `docs/reference/${name} is current`)
}

function commandsUnder(parent) {
  const visible = parent.createHelp().visibleCommands(parent)
  return visible
    .filter((command) => command.name() !== 'help')
    .flatMap((command) => [command, ...commandsUnder(command)])
}

/** Returns the Markdown files of a folder, as paths from the top of the repository. */
function pagesIn(folder, options) {
  return readdirSync(join(checkout, folder), options)
    .filter((name) => name.endsWith('.md'))
    .map((name) => join(folder, name))
}

t.test('recipes', async (t) => isCurrent(t, 'recipes.md', recipeReference()))

t.test('parameters', async (t) => {
  const sections = []
  for (const release of builtinReleases().sort()) {
    const name = release.replace('builtin:', '')
    const schemas = await loadSchemas(join(checkout, 'dist', 'software', name, 'software.cfg.json'))
    sections.push([`## ${release}`, parameterReference(schemas)])
  }
  const introduction = [
    'This page lists the parameters that each built-in release takes. You set one with `--param KEY=VALUE`.',
    'The page is generated from the schemas. `slapstack release info RELEASE` prints the same for any supplied release.',
  ].join('\n')
  isCurrent(t, 'parameters.md', '# Parameters of the built-in releases', introduction, sections)
})

t.test('routes', async (t) => {
  const routes = routesOf(await (await TestMaster.create(t)).admin.get('openapi.json'))
  const row = ({ method, path, summary, callers, input }) => {
    const fields = input.filter(({ place }) => place !== 'path').map(({ name }) => `\`${name}\``)
    return `| \`${method} ${path}\` | ${summary} | ${callers} | ${fields.join(', ')} |`
  }
  const sections = [...new Set(routes.map(({ topic }) => topic))].map((name) => [
    `## ${name}`,
    [
      '| Route | Purpose | Roles | Fields |',
      '| --- | --- | --- | --- |',
      ...routes.filter(({ topic }) => topic === name).map(row),
    ].join('\n'),
  ])
  const introduction = [
    'This page lists every route of [the REST API](api.md), with the roles that may call it and the fields that it takes.',
    "The page is generated from the OpenAPI description. The console's API page describes every field.",
  ].join('\n')
  isCurrent(t, 'routes.md', '# Routes', introduction, sections)
})

t.test('commands', async (t) => {
  const everywhere = ['--cfg', '--json', '--owner']
  const sections = commandsUnder(createProgram())
    .filter(({ commands }) => commands.length === 0)
    .map((command) => {
      const help = command.createHelp()
      const options = command.options.filter(({ long }) => !everywhere.includes(long))
      return [
        `## ${`${commandPathOf(command)} ${command.usage().replace('[options]', '').trim()}`.trim().replace(/.*/, '`$&`')}`,
        `${command.description().replace(/^./, (first) => first.toUpperCase())}.`,
        options.map((option) => `- \`${option.flags}\`: ${help.optionDescription(option)}`).join('\n'),
      ]
    })
  const introduction = [
    'This page lists every `slapstack` command with its options. The page is generated from `--help`.',
    'It leaves out `--cfg`, `--json` and `--owner`, which [client commands share](command-line.md#client-commands).',
  ].join('\n')
  isCurrent(t, 'commands.md', '# Commands', introduction, sections)
})

t.test('every command has an example, which parses', async (t) => {
  for (const command of commandsUnder(createProgram())) {
    const examples = examplesOf(command)
    t.ok(examples.length > 0, commandPathOf(command))
    for (const example of command.commands.length === 0 ? examples : []) {
      const program = createProgram()
      const reached = []
      for (const one of commandsUnder(program)) one.exitOverride().action(() => reached.push(commandPathOf(one)))
      program.parse(split(example.replace(/ >.*/, '')).slice(1), { from: 'user' })
      t.same(reached, [commandPathOf(command)], example)
    }
  }
})

t.test('every link of the manual leads somewhere', async (t) => {
  const anchorOf = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-')
  const anchorsIn = (file) => [...readFileSync(file, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, text]) => anchorOf(text))
  const broken = []
  for (const page of [...pagesIn('.'), ...pagesIn('docs', { recursive: true })]) {
    for (const [link, file, anchor] of readFileSync(join(checkout, page), 'utf8').matchAll(
      /\]\(([\w./-]*)(?:#([\w-]+))?\)/g,
    )) {
      const target = file ? join(checkout, page, '..', file) : join(checkout, page)
      if (!existsSync(target) || (anchor && !anchorsIn(target).includes(anchor))) broken.push(`${page}: ${link}`)
    }
  }
  t.same(broken, [])
})

/** Returns the code spans of a page that start with a top-level folder of the repository. NAME marks a placeholder. */
function repositoryPathsIn(page) {
  const spans = readFileSync(join(checkout, page), 'utf8').matchAll(
    /`((?:\.ci|bench|docs|packages|scripts|services|software|test)\/[^` ]*)`/g,
  )
  return [...spans].map(([, path]) => path).filter((path) => !path.includes('NAME'))
}

/** A star in the last part of the path stands for any text. */
function existsInRepository(path) {
  if (!path.includes('*')) return existsSync(join(checkout, path))
  const folder = join(checkout, dirname(path))
  const [prefix, suffix] = basename(path).split('*')
  return existsSync(folder) && readdirSync(folder).some((name) => name.startsWith(prefix) && name.endsWith(suffix))
}

t.test('every path that the pages for maintainers name exists', async (t) => {
  const pages = ['CONTRIBUTING.md', ...pagesIn('docs/internals')]
  const named = pages.flatMap((page) => repositoryPathsIn(page).map((path) => ({ page, path })))
  t.ok(named.length > 0, 'the pages name paths')
  const missing = named.filter(({ path }) => !existsInRepository(path))
  t.same(missing, [])
})
