import { lstat, mkdir, readdir, readFile, readlink, rm, stat, symlink } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { omit } from '#runtime/maps'
import { md5 } from '#runtime/secrets'
import { exists, readIfExists, unlessMissing } from '#runtime/system/files'
import { splitPaths } from '../buildout/list-options.ts'
import { isWeb, readBytes } from '../buildout/locations.ts'
import { NotReady } from '../errors.ts'
import { taint, untaint } from '../escaping/taint.ts'
import { type Options, optionText, taintOptions } from '../escaping/values.ts'
import { defineRecipe, MD5SUM, MODE, type Part, taintedText } from './recipe.ts'

export const mkdirectory = defineRecipe({
  name: 'slapos.cookbook:mkdirectory',
  description: 'Makes folders. They are never deleted.',
  options: { NAME: { description: 'A folder.' }, mode: { description: 'Of new folders. By default 755.', ...MODE } },
  async install({ mode = '755' }, part) {
    for (const path of Object.values(omit(part.taintedOptions, 'recipe', 'mode'))) {
      await mkdir(part.path(optionText(path)), { recursive: true, mode: Number.parseInt(mode, 8) })
    }
    return {}
  },
})

export const download = defineRecipe({
  name: 'slapos.recipe.build:download',
  description: 'Copies a file, or a local folder. A file on the web is fetched once, and again when an option changes.',
  options: {
    url: { description: 'A URL, or a path relative to the profile.', required: true },
    md5sum: MD5SUM,
    destination: { description: 'By default `parts/PART/FILENAME`.' },
    filename: { description: "By default the URL's." },
    mode: { description: 'By default 644.', ...MODE },
  },
  adds: { target: 'The copy.', location: 'Its folder.' },
  async install({ url, md5sum, filename = basename(url), mode = '644' }, part) {
    const source = part.locate(url)
    const target = part.path(taintedText(part, 'destination') || join('parts', part.name, taint(filename)))
    async function copy(from = source, to = target): Promise<Options> {
      if (!isWeb(from) && !md5sum && (await unlessMissing(stat(from)))?.isDirectory()) {
        for (const name of await readdir(from)) await copy(join(from, name), join(to, name))
        return {}
      }
      const present = md5sum ? await unlessMissing(readFile(to)) : undefined
      const content =
        present && md5(present) === md5sum?.toLowerCase() ? present : await readBytes(from, md5sum, part.onUnchecked)
      await part.write(to, content, Number.parseInt(mode, 8), from)
      return {}
    }
    async function restore(): Promise<void> {
      part.onUnchecked(source)
      if (!(await exists(target))) await copy()
    }
    await (isWeb(source) && !md5sum ? part.once(() => copy(), { update: restore }) : copy())
    return { target, location: dirname(target) }
  },
})

export const symbolicLink = defineRecipe({
  name: 'slapos.cookbook:symbolic.link',
  description: 'Links to files, under their own names.',
  options: {
    'target-directory': { description: 'Where the links go.', required: true },
    'link-binary': { description: 'The files.', required: true },
  },
  async install(_options, part) {
    const folder = part.path(taintedText(part, 'target-directory'))
    await mkdir(folder, { recursive: true })
    for (const target of splitPaths(taintedText(part, 'link-binary')).map(untaint)) {
      const link = join(folder, basename(target))
      const present = await unlessMissing(lstat(link))
      if (present && !present.isSymbolicLink()) throw new Error(`${link} exists, and is not a link.`)
      part.own(link)
      if (present && (await readlink(link)) === target) continue
      await rm(link, { force: true })
      await symlink(target, link)
    }
    return {}
  },
})

export const jsonFile = defineRecipe({
  name: 'slapstack:json-file',
  description: 'Writes the other options as a JSON file that only the instance can read.',
  options: { output: { description: 'The file.', required: true } },
  async install(options, part) {
    const text = `${JSON.stringify(omit(options, 'recipe', 'output'), null, 2)}\n`
    await part.write(part.path(taintedText(part, 'output')), text, 0o600)
    return {}
  },
})

async function awaitedText(part: Part): Promise<string> {
  const path = part.path(taintedText(part, 'path'))
  const text = await readIfExists(path)
  if (text === undefined) throw new NotReady(`Waiting for a service to write ${basename(path)}.`)
  return text
}

export const textFile = defineRecipe({
  name: 'slapstack:read-file',
  description: 'Reads a text file. The parts that use it wait until it exists.',
  options: { path: { description: 'The file.', required: true } },
  adds: { content: 'Its text.' },
  install: async (_options, part) => taintOptions({ content: await awaitedText(part) }),
})

export const readJson = defineRecipe({
  name: 'slapstack:read-json',
  description: 'Reads a JSON file that a service of the instance writes. The parts that use it wait until it exists.',
  options: { path: { description: 'The file.', required: true } },
  adds: { KEY: 'Each key of the file.' },
  install: async (_options, part) => taintOptions(JSON.parse(await awaitedText(part))),
})
