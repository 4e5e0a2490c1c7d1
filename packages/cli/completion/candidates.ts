import type { Command, Option } from 'commander'
import { split } from 'shlex'

/** What can stand at the end of a command line. */
export interface Opening {
  typed: string
  words: readonly string[]
  /** The name of an operand whose values only the master knows, such as `title`. */
  operand?: string
  /** The values of the options so far, by their long names. */
  options: Map<string | undefined, string>
}

/** The last word may be empty, or lie in a quote that is not closed yet. */
function wordsOf(line: string): string[] {
  for (const closing of ['', "'", '"']) {
    try {
      const words = split(`${line}x${closing}`)
      return [...words.slice(1, -1), words.at(-1)?.slice(0, -1) ?? '']
    } catch {
      // The next closing may fit.
    }
  }
  return ['']
}

function operandOf(command: Command, position: number): Pick<Opening, 'words' | 'operand'> {
  const subcommands = command.createHelp().visibleCommands(command)
  if (subcommands.length > 0) return { words: subcommands.map((subcommand) => subcommand.name()) }
  const argument = command.registeredArguments[position]
  const isOwnName = ['id', 'name'].includes(argument?.name() ?? '') && command.name() !== 'add'
  return { words: argument?.argChoices ?? [], operand: isOwnName ? command.parent?.name() : argument?.name() }
}

export function openingOf(program: Command, line: string): Opening {
  const words = wordsOf(line)
  const typed = words.pop() ?? ''
  const options: Opening['options'] = new Map()
  let command = program
  let position = 0
  let awaitingValue: Option | undefined
  for (const word of words) {
    const subcommand = command.commands.find((candidate) => candidate.name() === word)
    if (awaitingValue) {
      options.set(awaitingValue.long, word)
      awaitingValue = undefined
    } else if (word.startsWith('-')) {
      awaitingValue = command.options.find(({ long, short, required }) => required && [long, short].includes(word))
    } else if (subcommand) command = subcommand
    else position += 1
  }
  if (awaitingValue) {
    const operand = /<(\w+)>/.exec(awaitingValue.flags)?.[1]
    return { typed, options, words: awaitingValue.argChoices ?? [], operand: operand === 'user' ? operand : undefined }
  }
  if (!typed.startsWith('-')) return { typed, options, ...operandOf(command, position) }
  const visible = command.createHelp().visibleOptions(command)
  return { typed, options, words: visible.flatMap(({ long }) => long ?? []) }
}
