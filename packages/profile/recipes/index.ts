import type { Recipe } from '../recipe.ts'
import { jsonCommand, wrapper } from './commands.ts'
import { download, generatePassword, jsonFile, mkdirectory } from './files.ts'
import { slapRecipes } from './slap.ts'
import { jinja2, template } from './templates.ts'

export const recipes: readonly Recipe[] = [
  download,
  generatePassword,
  jinja2,
  jsonCommand,
  jsonFile,
  mkdirectory,
  template,
  wrapper,
  ...slapRecipes,
]
