import { spawnSync } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'

const FOLDER = join('test', 'bench')
const known = readdirSync(FOLDER).flatMap((file) => /^(.*)\.bench\.ts$/.exec(file)?.slice(1) ?? [])
const [only, ...parameters] = process.argv.slice(2)
if (only && !known.includes(only)) {
  console.error(`There is no benchmark "${only}". Name one of: ${known.join(', ')}.`)
  process.exit(1)
}

for (const name of only ? [only] : known) {
  const outfile = join('.cache', 'bench', `${name}.mjs`)
  const entryPoints = [join(FOLDER, `${name}.bench.ts`)]
  await build({ entryPoints, outfile, packages: 'external', bundle: true, format: 'esm', platform: 'node' })
  const { status } = spawnSync(process.execPath, [outfile, ...parameters], { stdio: 'inherit' })
  if (status !== 0) process.exitCode = 1
}
