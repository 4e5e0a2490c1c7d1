import * as Type from 'typebox'
import { readText } from '../locations.ts'
import { defineRecipe, optionalMode, optionalText, type Part } from '../recipe.ts'
import { linesOf, type Options, textOf, type Value } from '../values.ts'

const Source = Type.Object({
  url: optionalText,
  inline: optionalText,
  md5sum: optionalText,
  output: Type.String(),
  mode: optionalMode,
})
type Source = Type.Static<typeof Source>

function urlOf({ url }: Source, part: Part): string {
  if (!url) throw new Error('a template needs "url" or "inline".')
  return part.locate(url)
}

async function writeOutput({ output, mode }: Source, text: string, part: Part): Promise<Options> {
  const usualMode = text.startsWith('#!') ? '755' : '644'
  await part.write(output, text, Number.parseInt(mode ?? usualMode, 8))
  return {}
}

export const template = defineRecipe({
  name: 'slapos.recipe.template',
  options: Source,
  async install(source, part) {
    if (source.inline !== undefined) return writeOutput(source, `${source.inline}\n`, part)
    const location = urlOf(source, part)
    const text = await part.substitute(await readText(location, source.md5sum), location)
    return writeOutput(source, textOf(text), part)
  },
})

/** Reads lines of the form `kind name argument`. */
function declarations(text: string | undefined): { kind: string; name: string; argument: string }[] {
  return linesOf(text).map((line) => {
    const [, kind = '', name = '', argument = ''] = /^(\S+)\s*(\S*)\s*(.*)$/.exec(line) ?? []
    return { kind, name, argument }
  })
}

async function contextValue(kind: string, argument: string, part: Part): Promise<Value> {
  if (kind === 'key') return part.option(argument)
  if (kind === 'section') return part.section(argument)
  if (kind === 'raw') return argument
  if (kind === 'json') return JSON.parse(argument)
  throw new Error(`a line of "context" starts with "${kind}". Use key, section, raw or json.`)
}

async function importedText(kind: string, argument: string, part: Part): Promise<string> {
  if (kind === 'file') return readText(part.locate(textOf(await part.option(argument))))
  if (kind === 'rawfile') return readText(part.locate(argument))
  throw new Error(`a line of "import-list" starts with "${kind}". Use file or rawfile.`)
}

export const jinja2 = defineRecipe({
  name: 'slapos.recipe.template:jinja2',
  options: Type.Object({ ...Source.properties, context: optionalText, 'import-list': optionalText }),
  async install(options, part) {
    const variables: Options = part.link ? { slap_instance: part.link.detail } : {}
    for (const { kind, name, argument } of declarations(options.context)) {
      variables[name] = await contextValue(kind, argument, part)
    }
    const imports = new Map<string, string>()
    for (const { kind, name, argument } of declarations(options['import-list'])) {
      imports.set(name, await importedText(kind, argument, part))
    }
    const location = options.inline === undefined ? urlOf(options, part) : 'inline'
    const text = options.inline ?? (await readText(location, options.md5sum))
    const { renderJinja } = await import('../jinja.ts')
    return writeOutput(options, renderJinja(text, location, { imports, variables }), part)
  },
})
