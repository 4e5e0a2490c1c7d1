import { readdirSync, readFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { join } from 'node:path'
import t from 'tap'
import ts from 'typescript'
import { checkout } from '#test/processes'

function sourceFiles(folder) {
  const names = readdirSync(join(checkout, folder), { recursive: true })
  return names
    .filter((name) => /\.(tsx?|js)$/.test(name) && !/\.test\.tsx?$/.test(name))
    .map((name) => join(folder, name))
}

function importedPackages(file) {
  const { importedFiles } = ts.preProcessFile(readFileSync(join(checkout, file), 'utf8'))
  return importedFiles
    .map(({ fileName }) => fileName)
    .filter((specifier) => !/^[.#]/.test(specifier) && !isBuiltin(specifier))
    .map((specifier) => /^(@[^/]+\/)?[^/]+/.exec(specifier)[0])
}

t.test('every package that the product imports is in "dependencies", so that audits see it', async (t) => {
  const { dependencies } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8'))
  const files = ['packages', 'services'].flatMap(sourceFiles)
  const imports = files.flatMap((file) => importedPackages(file).map((name) => ({ file, name })))
  const names = new Set(imports.map(({ name }) => name))
  for (const name of ['fastify', 'react', '@cfworker/json-schema']) t.ok(names.has(name), `the search finds ${name}`)
  const unlisted = imports.filter(({ name }) => !Object.hasOwn(dependencies, name))
  t.same(unlisted, [])
})
