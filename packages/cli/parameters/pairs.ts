import { UserError } from '#runtime/errors'
import type { TextMap } from '#types/common'
import { note } from '../terminal/output.ts'
import { placeholderWarnings } from './placeholders.ts'

export function parsePairs(flag: string, pairs: readonly string[] = []): TextMap {
  const entries = pairs.map((pair): [string, string] => {
    const split = pair.indexOf('=')
    if (split > 0) return [pair.slice(0, split), pair.slice(split + 1)]
    throw new UserError({
      code: 'BAD_PAIR',
      message: `A ${flag} has no "KEY=" in front.`,
      remedy: `Write ${flag.startsWith('-') ? flag : 'it as'} KEY=VALUE.`,
    })
  })
  return Object.fromEntries(entries)
}

/** Merges the parameters of a command. A value from --param overrides one from --param-file. */
export async function gatherParameters(
  pairs: readonly string[] | undefined,
  file: string | undefined,
): Promise<TextMap> {
  const fromFile = file === undefined ? {} : await (await import('./parameter-file.ts')).readParameterFile(file)
  for (const warning of placeholderWarnings({ parameters: fromFile })) note(`Warning: ${file}: ${warning}`)
  return { ...fromFile, ...parsePairs('--param', pairs) }
}
