import { UserError } from '#runtime/errors'
import type { TextMap } from '#types/common'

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

/** Those of --param go over those of --param-file. */
export async function gatherParameters(
  pairs: readonly string[] | undefined,
  file: string | undefined,
): Promise<TextMap> {
  const fromFile = file === undefined ? {} : await (await import('./parameters.ts')).readParameterFile(file)
  return { ...fromFile, ...parsePairs('--param', pairs) }
}
