import { lstat, mkdir, readdir, readFile, readlink, rm, stat, symlink } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { isTrue } from '#runtime/formats/flags'
import { omit } from '#runtime/maps'
import { md5, randomToken } from '#runtime/secrets'
import { probePort } from '#runtime/system/address'
import { exists, readIfExists, readOrCreate, unlessMissing } from '#runtime/system/files'
import { pathsOf } from '../buildout/list-options.ts'
import { isWeb, readBytes } from '../buildout/locations.ts'
import { NotReady } from '../errors.ts'
import { guard, plain } from '../escaping/taint.ts'
import { guardOptions, type Options, textOf } from '../escaping/values.ts'
import { defineRecipe, FLAG, guardedText, MD5SUM, MODE, NUMBER } from './recipe.ts'

export const mkdirectory = defineRecipe({
  name: 'slapos.cookbook:mkdirectory',
  description: 'Makes folders. They are never deleted.',
  options: { NAME: { description: 'A folder.' }, mode: { description: 'Of new folders. By default 755.', ...MODE } },
  async install({ mode = '755' }, part) {
    for (const path of Object.values(omit(part.guarded, 'recipe', 'mode'))) {
      await mkdir(part.path(textOf(path)), { recursive: true, mode: Number.parseInt(mode, 8) })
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
    const target = part.path(guardedText(part, 'destination') || join('parts', part.name, guard(filename)))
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
    const folder = part.path(guardedText(part, 'target-directory'))
    await mkdir(folder, { recursive: true })
    for (const target of pathsOf(guardedText(part, 'link-binary')).map(plain)) {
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
    await part.write(part.path(guardedText(part, 'output')), text, 0o600)
    return {}
  },
})

export const readJson = defineRecipe({
  name: 'slapstack:read-json',
  description: 'Reads a JSON file that a service of the instance writes. The parts that use it wait until it exists.',
  options: { path: { description: 'The file.', required: true } },
  adds: { KEY: 'Each key of the file.' },
  async install(_options, part) {
    const path = part.path(guardedText(part, 'path'))
    const text = await readIfExists(path)
    if (text === undefined) throw new NotReady(`Waiting for a service to write ${basename(path)}.`)
    return guardOptions(JSON.parse(text))
  },
})

export const generatePassword = defineRecipe({
  name: 'slapos.cookbook:generate.password',
  description: 'Makes a password once, and keeps it.',
  options: {
    bytes: { description: 'Its length. By default 16.', pattern: /^[1-9]\d{0,2}$/, expected: 'from 1 to 999' },
    'storage-path': { description: 'Where it is kept. By default `parts/PART`.' },
    'create-once': { description: 'If false, the file is deleted when the part goes.', ...FLAG },
    passwd: { description: 'A password to use instead, such as a parameter.' },
  },
  adds: { passwd: 'The password.', 'storage-path': 'Its file.' },
  async install({ bytes = '16', passwd, 'create-once': createOnce = 'true' }, part) {
    const file = part.path(guardedText(part, 'storage-path') || join('parts', part.name))
    if (!isTrue(createOnce)) part.own(file)
    await mkdir(dirname(file), { recursive: true })
    const stored = await readOrCreate(file, () => randomToken(Number(bytes)))
    return { passwd: guard(passwd ?? stored.trim()), 'storage-path': file }
  },
})

/** Those that this run has handed out, on which nothing listens yet. */
const takenPorts = new Set<string>()

export const freePort = defineRecipe({
  name: 'slapos.cookbook:free_port',
  description: 'Finds a port on which nothing listens, and keeps it while its options stay the same.',
  options: {
    ip: { description: 'The address.', required: true },
    minimum: { description: 'By default 1024.', ...NUMBER },
    maximum: { description: 'By default 49151.', ...NUMBER },
  },
  adds: { port: 'The port.' },
  async install({ ip, minimum = '1024', maximum = '49151' }, part) {
    const found = await part.once(async () => {
      for (let port = Number(minimum); port <= Number(maximum); port++) {
        const isFree = async (): Promise<unknown> => !takenPorts.has(`${ip} ${port}`) && probePort({ host: ip, port })
        if (minimum === maximum || (await isFree())) return { port: String(port) }
      }
      throw new Error(`no port from ${minimum} to ${maximum} is free on ${ip}.`)
    })
    takenPorts.add(`${ip} ${found.port}`)
    return found
  },
})
