import { spawnSync } from 'node:child_process'
import { appendFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { build } from 'esbuild'

// Runs the benchmarks or, with --faults, the long fault runs.
const kind = process.argv[2] === '--faults' ? 'faults' : 'bench'
const FOLDER = kind === 'faults' ? 'test/faults' : 'bench'
const SUFFIX = `.${kind}.ts`
const known = readdirSync(FOLDER).flatMap((file) => (file.endsWith(SUFFIX) ? [file.slice(0, -SUFFIX.length)] : []))
const [selected, ...parameters] = process.argv.slice(kind === 'faults' ? 3 : 2)
if (selected && !known.includes(selected)) {
  console.error(`There is no run "${selected}". Name one of: ${known.join(', ')}.`)
  process.exit(1)
}

const TABLE = resolve('.cache', 'bench', `${kind}.md`)
mkdirSync(dirname(TABLE), { recursive: true })
writeFileSync(TABLE, '| Run | Measure | Result | Floor | Aim |\n| --- | --- | --- | --- | --- |\n')

for (const name of selected ? [selected] : known) {
  const outfile = join('.cache', 'bench', `${name}.${kind}.mjs`)
  const entryPoints = [join(FOLDER, name + SUFFIX)]
  await build({ entryPoints, outfile, packages: 'external', bundle: true, format: 'esm', platform: 'node' })
  const env = { ...process.env, BENCH_NAME: name, BENCH_TABLE: TABLE }
  const { status } = spawnSync(process.execPath, [outfile, ...parameters], { stdio: 'inherit', env })
  if (status === 0) continue
  process.exitCode = 1
  appendFileSync(TABLE, `| ${name} | The whole run | It missed a floor, or ended early | FAILED | |\n`)
}
console.log(`\n${readFileSync(TABLE, 'utf8')}\nThis table is in ${TABLE}.`)
