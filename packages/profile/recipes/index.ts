import type { Recipe } from '../recipe.ts'
import { didYouMean } from '../suggest.ts'
import { command, jsonCommand, wrapper } from './commands.ts'
import { configurationRecipes, switchSoftwareType } from './configuration.ts'
import { cron, cronEntry } from './cron.ts'
import { download, freePort, generatePassword, jsonFile, mkdirectory, readJson, symbolicLink } from './files.ts'
import { answerHosted, publishRecipes } from './publish.ts'
import { requestRecipes } from './request.ts'
import { collectiveTemplate, jinja2, template } from './templates.ts'

export const recipes: readonly Recipe[] = [
  ...[template, jinja2, collectiveTemplate, download, mkdirectory, symbolicLink, generatePassword, freePort],
  ...[wrapper, command, cronEntry, cron, switchSoftwareType],
  ...[...configurationRecipes, ...requestRecipes, ...publishRecipes],
  ...[answerHosted, jsonFile, readJson, jsonCommand],
]

const RUN_PYTHON = ['slapos.recipe.build', 'slapos.cookbook:promise.plugin', 'zc.recipe.egg']

export function findRecipe(written: string): Recipe {
  const name = written.replace(/:default$/, '')
  const found = recipes.find((recipe) => recipe.name === name)
  if (found) return found
  if (RUN_PYTHON.includes(name)) {
    throw new Error(
      `the recipe ${name} runs Python code. Use plone.recipe.command, or run this release on a stock node.`,
    )
  }
  const hint = didYouMean(
    name,
    recipes.map((recipe) => recipe.name),
  )
  throw new Error(`the recipe ${name} is unknown.${hint} "slapstack profile recipes" lists all.`)
}
