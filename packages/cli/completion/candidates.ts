import type { Command, Option } from 'commander'
import { split } from 'shlex'

/** Describes what can stand at the end of a command line. */
export interface CompletionContext {
  /** This is the part of the last word that has been typed so far. */
  typed: string
  words: readonly string[]
  /** This names an operand whose values only the master knows, such as `title`. */
  operand?: string
  /** This map holds the values of the options so far, by their long names. */
  options: Map<string | undefined, string>
}

/** Splits the line into the words after the program's name. The last word may be empty, or lie in an open quote. */
function wordsOf(line: string): string[] {
  for (const closing of ['', "'", '"']) {
    try {
      const words = split(`${line}x${closing}`)
      return [...words.slice(1, -1), words.at(-1)?.slice(0, -1) ?? '']
    } catch {
      // The line may parse with the next kind of closing quote.
    }
  }
  return ['']
}

function operandOf(command: Command, position: number): Pick<CompletionContext, 'words' | 'operand'> {
  const subcommands = command.createHelp().visibleCommands(command)
  if (subcommands.length > 0) return { words: subcommands.map((subcommand) => subcommand.name()) }
  const argument = command.registeredArguments[position]
  const isOwnName = ['id', 'name'].includes(argument?.name() ?? '') && command.name() !== 'add'
  return { words: argument?.argChoices ?? [], operand: isOwnName ? command.parent?.name() : argument?.name() }
}

export function completionContextOf(program: Command, line: string): CompletionContext {
  const words = wordsOf(line)
  const typed = words.pop() ?? ''
  const options: CompletionContext['options'] = new Map()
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
