import { readFile } from 'node:fs/promises'
import { basename, resolve } from 'node:path'
import { quote, split } from 'shlex'
import * as Type from 'typebox'
import { type Command, runOrFail } from '#runtime/programs'
import { sha256 } from '#runtime/secrets'
import { MINUTE } from '#runtime/time'
import { defineRecipe, optionalText } from '../recipe.ts'
import { linesOf, type Options, omit } from '../values.ts'

function commandOf(commandLine: string): Command {
  const [program, ...parameters] = split(commandLine)
  if (!program) throw new Error('"command-line" is empty.')
  return [program, ...parameters]
}

function exportLine(assignment: string): string {
  const [, name, value = ''] = /^([A-Za-z_]\w*)\s*=\s*(.*)$/.exec(assignment) ?? []
  if (!name) throw new Error('each line of "environment" must be NAME=value.')
  return `export ${name}=${quote(value)}`
}

export const wrapper = defineRecipe({
  name: 'slapos.cookbook:wrapper',
  options: Type.Object({
    'wrapper-path': Type.String(),
    'command-line': Type.String(),
    environment: optionalText,
    'hash-files': optionalText,
    'hash-existing-files': optionalText,
  }),
  async install(options, part) {
    const hashed = [...linesOf(options['hash-files']), ...linesOf(options['hash-existing-files'])]
    // A service restarts when its wrapper changes, so the wrapper records the files that it depends on.
    const digests = await Promise.all(hashed.map(async (file) => sha256(await readFile(resolve(part.directory, file)))))
    const lines = [
      '#!/bin/sh',
      ...digests.map((digest) => `# ${digest}`),
      ...linesOf(options.environment).map(exportLine),
      `exec ${commandOf(options['command-line']).map(quote).join(' ')} "$@"`,
    ]
    await part.write(options['wrapper-path'], `${lines.join('\n')}\n`, 0o755)
    return {}
  },
})

export const jsonCommand = defineRecipe({
  name: 'slapstack:json-command',
  options: Type.Object({ 'command-line': Type.String(), once: Type.Optional(Type.Enum(['true', 'false'])) }),
  async install(options, part) {
    const command = commandOf(options['command-line'])
    async function run(): Promise<Options> {
      const input = JSON.stringify(omit(options, 'recipe', 'command-line', 'once'))
      const settings = { input, capture: true, cwd: part.directory, timeoutMs: 5 * MINUTE }
      return JSON.parse(await runOrFail(basename(command[0]), command, settings))
    }
    return options.once === 'true' ? part.remember(run) : run()
  },
})
