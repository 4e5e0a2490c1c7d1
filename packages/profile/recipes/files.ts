import { mkdir } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import * as Type from 'typebox'
import { readOrCreate } from '#runtime/files'
import { randomToken } from '#runtime/secrets'
import { readBytes } from '../locations.ts'
import { defineRecipe, optionalMode, optionalText } from '../recipe.ts'
import { omit, textOf } from '../values.ts'

export const mkdirectory = defineRecipe({
  name: 'slapos.cookbook:mkdirectory',
  options: Type.Object({ mode: optionalMode }),
  async install(options, part) {
    const mode = Number.parseInt(options.mode ?? '755', 8)
    for (const path of Object.values(omit(options, 'recipe', 'mode'))) {
      await mkdir(resolve(part.directory, textOf(path)), { recursive: true, mode })
    }
    return {}
  },
})

export const download = defineRecipe({
  name: 'slapos.recipe.build:download',
  options: Type.Object({ url: Type.String(), md5sum: optionalText, destination: optionalText, mode: optionalMode }),
  async install({ url, md5sum, destination, mode = '644' }, part) {
    const target = destination ?? join(part.directory, 'parts', part.name, basename(url))
    await part.write(target, await readBytes(part.locate(url), md5sum), Number.parseInt(mode, 8))
    return { target }
  },
})

export const jsonFile = defineRecipe({
  name: 'slapstack:json-file',
  options: Type.Object({ output: Type.String() }),
  async install(options, part) {
    await part.write(options.output, `${JSON.stringify(omit(options, 'recipe', 'output'), null, 2)}\n`, 0o600)
    return {}
  },
})

export const generatePassword = defineRecipe({
  name: 'slapos.cookbook:generate.password',
  options: Type.Object({
    bytes: Type.Optional(Type.String({ pattern: '^[1-9]\\d{0,2}$' })),
    'storage-path': optionalText,
  }),
  async install(options, part) {
    const file = resolve(part.directory, options['storage-path'] ?? join('parts', part.name))
    await mkdir(dirname(file), { recursive: true })
    // Not the profile's file: a password outlives the part that made it.
    const passwd = await readOrCreate(file, () => randomToken(Number(options.bytes ?? 16)))
    return { passwd: passwd.trim() }
  },
})
