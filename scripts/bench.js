import { spawnSync } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'

// Runs the benchmarks or, with --faults, the long fault runs.
const kind = process.argv[2] === '--faults' ? 'faults' : 'bench'
const FOLDER = join('test', kind)
const SUFFIX = `.${kind}.ts`
const known = readdirSync(FOLDER).flatMap((file) => (file.endsWith(SUFFIX) ? [file.slice(0, -SUFFIX.length)] : []))
const [only, ...parameters] = process.argv.slice(kind === 'faults' ? 3 : 2)
if (only && !known.includes(only)) {
  console.error(`There is no run "${only}". Name one of: ${known.join(', ')}.`)
  process.exit(1)
}

for (const name of only ? [only] : known) {
  const outfile = join('.cache', 'bench', `${name}.${kind}.mjs`)
  const entryPoints = [join(FOLDER, name + SUFFIX)]
  await build({ entryPoints, outfile, packages: 'external', bundle: true, format: 'esm', platform: 'node' })
  const { status } = spawnSync(process.execPath, [outfile, ...parameters], { stdio: 'inherit' })
  if (status !== 0) process.exitCode = 1
}
