import type { Recipe } from './recipe.ts'
import { recipes } from './registry.ts'

function table(heading: string, rows: [string, string][]): string[] {
  if (rows.length === 0) return []
  return [
    [`| ${heading} | Meaning |`, '| --- | --- |', ...rows.map(([name, text]) => `| \`${name}\` | ${text} |`)].join(
      '\n',
    ),
  ]
}

/** A variant that has the options of the recipe before it does not repeat them. */
function entry({ name, description, options, adds = {} }: Recipe, before: Recipe | undefined): string[] {
  const head = [`## \`${name}\``, description]
  if (options === before?.options) return head
  const rows = Object.entries(options).map(([option, schema]): [string, string] => [
    option,
    `${schema.required ? 'Required. ' : ''}${schema.description}`,
  ])
  return [...head, ...table('Option', rows), ...table('Adds', Object.entries(adds))]
}

/** Returns the text of docs/reference/recipes.md. */
export function recipeReference(): string {
  const introduction =
    '`slapstack profile recipes` prints this page from the schemas of the recipes. An empty option counts as not set,\n' +
    'and a relative path lies in the buildout directory. A name in capitals stands for many.'
  const entries = recipes.flatMap((recipe, index) => entry(recipe, recipes[index - 1]))
  return ['# Recipes', introduction, ...entries].join('\n\n')
}
