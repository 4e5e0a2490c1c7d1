import { describeError, UserError } from '#runtime/errors'
import type { SourceLine } from '../errors.ts'
import { splitWords } from './list-options.ts'
import type { ParsedSection } from './syntax.ts'

const PYTHON_RECIPE =
  /^(slapos\.recipe\.build|slapos\.cookbook:promise\.plugin|(zc\.recipe\.egg|(slapos|zc)\.recipe\.cmmi)(:\w+)?)$/

export const STOCK_NODE_REMEDY =
  "This release needs Python's buildout, which slapstack's nodes do not have. " +
  'A stock SlapOS node can run it against this master.'

/** Returns whether the recipe runs Python code, installs eggs or compiles. */
export function isPythonRecipe(name: string): boolean {
  return PYTHON_RECIPE.test(name)
}

/** An option which shows that a profile was written for Python's buildout. */
export interface PythonEvidence {
  origin: SourceLine
  text: string
}

export function findPythonEvidence(files: Iterable<Map<string, ParsedSection>>): PythonEvidence | undefined {
  for (const [section, { assignments }] of [...files].flatMap((sections) => [...sections])) {
    for (const { option, text, origin } of assignments) {
      const isBuildoutsOwn = section === 'buildout' && ['extensions', 'develop'].includes(option) && text !== ''
      if (isBuildoutsOwn || (option === 'recipe' && isPythonRecipe(text)))
        return { origin, text: `${option} = ${splitWords(text).join(' ')}` }
    }
  }
  return undefined
}

/** The message gives `cause` last, because it is mostly chance where the reading of such a profile stops. */
export function needsPython({ origin, text }: PythonEvidence, cause: unknown): UserError {
  const evidence = `It has "${text}" in ${origin.location}, line ${origin.line}.`
  const message = `${STOCK_NODE_REMEDY} ${evidence} Reading it stopped at ${describeError(cause)}`
  return new UserError({ code: 'NEEDS_PYTHON', message, cause })
}
