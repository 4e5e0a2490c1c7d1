import { describeError, UserError } from '#runtime/errors'
import type { Origin } from '../errors.ts'
import { wordsOf } from './list-options.ts'
import type { SectionText } from './syntax.ts'

const PYTHON_RECIPE =
  /^(slapos\.recipe\.build|slapos\.cookbook:promise\.plugin|(zc\.recipe\.egg|(slapos|zc)\.recipe\.cmmi)(:\w+)?)$/

export const STOCK_NODE_REMEDY =
  "This release needs Python's buildout, which slapstack's nodes do not have. " +
  'A stock SlapOS node can run it against this master.'

/** Whether the recipe runs Python code, installs eggs or compiles. */
export function isPythonRecipe(name: string): boolean {
  return PYTHON_RECIPE.test(name)
}

/** What shows that a profile was written for Python's buildout. */
export interface PythonSign {
  origin: Origin
  text: string
}

export function findPythonSign(files: Iterable<Map<string, SectionText>>): PythonSign | undefined {
  for (const [section, { assignments }] of [...files].flatMap((sections) => [...sections])) {
    for (const { option, text, origin } of assignments) {
      const isBuildoutsOwn = section === 'buildout' && ['extensions', 'develop'].includes(option) && text !== ''
      if (isBuildoutsOwn || (option === 'recipe' && isPythonRecipe(text)))
        return { origin, text: `${option} = ${wordsOf(text).join(' ')}` }
    }
  }
  return undefined
}

/** Where such a profile stops is mostly chance, so that comes last. */
export function needsPython({ origin, text }: PythonSign, cause: unknown): UserError {
  const sign = `It has "${text}" in ${origin.location}, line ${origin.line}.`
  const message = `${STOCK_NODE_REMEDY} ${sign} Reading it stopped at ${describeError(cause)}`
  return new UserError({ code: 'NEEDS_PYTHON', message, cause })
}
