import type { Command } from 'commander'
import { gatherParameters } from '../parameters/pairs.ts'
import { note, print, printJson } from '../terminal/output.ts'
import { repeatable } from './options.ts'

interface CheckFlags {
  type?: string
  param?: string[]
  paramFile?: string
  runCommands?: boolean
  json?: boolean
}

async function checkProfileCommand(
  reference: string,
  { type, param, paramFile, runCommands = false, json }: CheckFlags,
): Promise<void> {
  const { checkRelease } = await import('#profile/runner/check')
  const findings = await checkRelease(reference, {
    type,
    runCommands,
    parameters: await gatherParameters(param, paramFile),
  })
  const { types, errors, notes } = findings
  if (errors.length > 0) process.exitCode = 1
  if (json) return printJson(findings)
  for (const line of [...notes.map((text) => `Note: ${text}`), ...errors]) note(line)
  if (errors.length === 0) print(`No errors. Types checked: ${types.join(', ')}.`)
}

export function addProfileCommands(program: Command): void {
  program.commandsGroup('Writing a release:')
  const profile = program.command('profile').description('check a release, and look up recipes')
  profile
    .command('check <path>')
    .description(
      'find the errors of a release, with no cluster. Give its folder, URL or software.cfg, or an instance.cfg',
    )
    .option('--type <type>', 'only this software type and those that it requests')
    .option('--param <key=value>', 'a parameter; repeatable', repeatable)
    .option('--param-file <file>', 'parameters as JSON, YAML or instance XML')
    .option('--run-commands', "also run the profiles' commands, as you and on this machine")
    .option('--json', 'print JSON')
    .action(checkProfileCommand)
  profile
    .command('recipes')
    .description('print the reference of all recipes')
    .action(async () => print((await import('#profile/recipes/reference')).recipeReference()))
}
