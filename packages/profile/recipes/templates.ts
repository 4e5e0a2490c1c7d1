import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { fromJson, type PythonValue } from '#runtime/formats/python'
import { writeAtomically } from '#runtime/system/atomic-write'
import { exists } from '#runtime/system/files'
import { splitLines } from '../buildout/list-options.ts'
import { withSourceLine } from '../errors.ts'
import { taint, untaint } from '../escaping/taint.ts'
import { type Options, optionText, type Value } from '../escaping/values.ts'
import { loadJson } from '../jinja/json.ts'
import { findModule } from '../jinja/modules.ts'
import { renderTemplate, type Template } from '../jinja/render.ts'
import { didYouMean } from '../suggest.ts'
import { defineRecipe, MD5SUM, MODE, type Part, taintedText } from './recipe.ts'

const SOURCE = {
  url: { description: 'The template: a URL, or a path relative to the profile.' },
  inline: { description: 'The template itself, in place of `url`.' },
  md5sum: MD5SUM,
  mode: { description: 'By default 755 if it starts with `#!`, else 644.', ...MODE },
} as const
const OUTPUT = { description: 'The file to write.', required: true } as const

interface Source extends Template {
  isInline: boolean
}

/** Older profiles name the template in `option`, and write "inline:" in front of the text. */
async function sourceOf(part: Part, md5sum: string | undefined, option = 'url'): Promise<Source> {
  const reference = taintedText(part, 'url', option)
  const inline = taintedText(part, 'inline') || /^inline:\n?(.*)/s.exec(reference)?.[1]
  if (inline !== undefined) {
    return { text: inline, origin: part.origin(part.taintedOptions.inline ? 'inline' : option, 'text'), isInline: true }
  }
  if (!reference && 'inline' in part.taintedOptions) return { text: '', origin: part.origin('inline'), isInline: true }
  if (!reference) throw new Error(`a template needs the option "${option}" or "inline".`)
  const location = part.locate(untaint(reference))
  return { text: await part.read(location, md5sum), origin: { location, line: 1 }, isInline: false }
}

async function writeOutput(part: Part, text: string, mode: string | undefined, name?: string): Promise<Options> {
  const usualMode = text.startsWith('#!') ? '755' : '644'
  const path = part.path(taintedText(part, 'output', 'rendered'))
  await part.write(path, text, Number.parseInt(mode ?? usualMode, 8), name)
  return {}
}

async function substituted(part: Part, { text, origin, isInline }: Source, mode: string | undefined): Promise<Options> {
  if (isInline) return writeOutput(part, text, mode)
  return writeOutput(part, optionText(await part.substitute(text, origin.location)), mode, origin.location)
}

export const template = defineRecipe({
  name: 'slapos.recipe.template',
  description: 'Writes a file with its references filled in. `$$` becomes `$`.',
  options: { output: OUTPUT, ...SOURCE },
  install: async ({ md5sum, mode }, part) => substituted(part, await sourceOf(part, md5sum), mode),
})

export const collectiveTemplate = defineRecipe({
  name: 'collective.recipe.template',
  description: 'The same, under other option names.',
  options: { output: OUTPUT, input: { description: 'A path, or `inline:` and the template.' }, mode: SOURCE.mode },
  install: async ({ mode }, part) => substituted(part, await sourceOf(part, undefined, 'input'), mode),
})

type Kinds<T> = Record<string, (argument: string, part: Part) => Promise<T> | T>

/** Reads lines of the form `kind name argument`. */
async function declarations<T>(part: Part, option: string, kinds: Kinds<T>): Promise<[string, T][]> {
  const found: [string, T][] = []
  const origin = part.origin(option, 'text')
  for (const [index, line] of splitLines(taintedText(part, option)).entries()) {
    const [, kind = '', name = '', argument = ''] = /^(\S+)\s*(\S*)\s*(.*)$/.exec(line) ?? []
    try {
      const read = Object.hasOwn(kinds, kind) ? kinds[kind] : undefined
      if (!read) throw new Error(`a line of "${option}" starts with "${kind}". Use: ${Object.keys(kinds).join(', ')}.`)
      found.push([name, await read(argument, part)])
    } catch (error) {
      throw withSourceLine(error, { ...origin, line: origin.line + index })
    }
  }
  return found
}

function pythonValue(value: Value): PythonValue {
  return typeof value === 'string' ? value : fromJson(value, taint)
}

const CONTEXT: Kinds<PythonValue> = {
  key: async (reference, part) => pythonValue(await part.option(reference)),
  section: async (name, part) =>
    new Map(Object.entries(await part.section(name)).map(([key, value]) => [key, pythonValue(value)])),
  raw: (text) => text,
  json: (text) => loadJson(text),
  jsonkey: async (reference, part) => loadJson(optionText(await part.option(reference))),
  import: (name) => findModule(name),
}

/** The templates of one line of `import-list`. A template's name is the line's name followed by the suffix. */
type TemplateSet = [suffix: string, template: Template][]

async function oneFile(reference: string, part: Part): Promise<TemplateSet> {
  const location = part.locate(untaint(reference))
  return [['', { text: await part.read(location), origin: { location, line: 1 } }]]
}

async function wholeFolder(reference: string, part: Part): Promise<TemplateSet> {
  const folder = part.locate(untaint(reference))
  const templates: TemplateSet = []
  for (const name of await readdir(folder, { recursive: true })) {
    if (!(await stat(join(folder, name))).isFile()) continue
    for (const [, found] of await oneFile(join(folder, name), part)) templates.push([`/${name}`, found])
  }
  return templates
}

const IMPORTS: Kinds<TemplateSet> = {
  file: async (reference, part) => oneFile(optionText(await part.option(reference)), part),
  folder: async (reference, part) => wholeFolder(optionText(await part.option(reference)), part),
  rawfile: oneFile,
  rawfolder: wholeFolder,
}

async function render(part: Part, source: Source): Promise<string> {
  const variables = Object.fromEntries(await declarations(part, 'context', CONTEXT))
  if (part.instance && /\b(slap_instance|import|include)\b/.test(source.text))
    variables.slap_instance ??= fromJson(part.instance.detail, taint)
  const sets = await declarations(part, 'import-list', IMPORTS)
  const imports = new Map(
    sets.flatMap(([name, templates]) => templates.map(([suffix, found]) => [name + suffix, found])),
  )
  function load(name: string): Template {
    const found = imports.get(name)
    if (!found) throw new Error(`"${name}" is not in import-list.${didYouMean(name, imports.keys())}`)
    return found
  }
  return renderTemplate(source, { variables, load })
}

export const jinja2 = defineRecipe({
  name: 'slapos.recipe.template:jinja2',
  description: 'Renders a [Jinja2 template](releases.md#jinja2-templates).',
  options: {
    output: { description: 'The file to write. Required, unless the older `rendered` names it.' },
    ...SOURCE,
    template: { description: 'The older name of `url`. It can also be `inline:` and the template.' },
    context: {
      description:
        'Lines of `key NAME section:option`, `section NAME section`, `raw NAME text`, `json NAME text`, `jsonkey NAME section:option` or `import NAME module`.',
    },
    'import-list': {
      description:
        'What `import` and `include` can name: lines of `file NAME section:option` or `rawfile NAME path`, or `folder` and `rawfolder` likewise.',
    },
    extensions: { description: 'Not needed: `do` and the loop controls always work.' },
    once: { description: 'A marker file. While it exists, the output is left as it is.' },
  },
  async install({ md5sum, mode, once }, part) {
    if (!taintedText(part, 'output', 'rendered')) throw new Error('a template needs the option "output".')
    const marker = once && part.path(taintedText(part, 'once'))
    const source = await sourceOf(part, md5sum, part.taintedOptions.template ? 'template' : 'url')
    const name = source.isInline ? undefined : `${source.origin.location} as rendered`
    if (!marker) return writeOutput(part, await render(part, source), mode, name)

    part.own(part.path(taintedText(part, 'output', 'rendered')))
    if (await exists(marker)) return {}
    await writeOutput(part, await render(part, source), mode, name)
    if (!(await exists(marker))) await writeAtomically(marker, '')
    return {}
  },
})
