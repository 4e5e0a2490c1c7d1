import { execFileSync } from 'node:child_process'
import { chmodSync, cpSync, existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { basename, join, resolve } from 'node:path'
import { build, transform } from 'esbuild'
import { build as buildForBrowser } from 'vite'

const SQLITE_ADDON = 'node_modules/better-sqlite3/build/Release/better_sqlite3.node'

const PROGRAMS = ['slapstack.js', 'runner.js']

/** @type {import('esbuild').BuildOptions} */
const SETTINGS = {
  bundle: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  // Names stay, for stack traces.
  minifySyntax: true,
  minifyWhitespace: true,
  define: { 'import.meta.dirname': '__dirname' },
  write: false,
  logLevel: 'warning',
  plugins: [
    {
      name: 'lean-undici',
      setup: ({ onResolve }) => onResolve({ filter: /^undici$/ }, () => ({ path: resolve('scripts/lean-undici.cjs') })),
    },
  ],
}

/**
 * esbuild splits only ES modules, and V8 caches only scripts. So each chunk becomes a function, for the launcher.
 * @param {string} text
 */
async function asScript(text) {
  const supported = { 'dynamic-import': false }
  const { code } = await transform(text, { format: 'cjs', target: 'node20', minifyWhitespace: true, supported })
  return `(function (module, require, __dirname) {'use strict';${code}})`
}

/** @param {string} folder */
async function buildCode(folder) {
  const bundles = await Promise.all([
    build({ ...SETTINGS, entryPoints: ['packages/cli/slapstack.ts'], outdir: folder, splitting: true }),
    // One file with no chunks starts quickest.
    build({ ...SETTINGS, entryPoints: { runner: 'packages/profile/runner/main.ts' }, outdir: folder }),
  ])
  mkdirSync(join(folder, 'code'), { recursive: true })
  for (const { path, text } of bundles.flatMap(({ outputFiles = [] }) => outputFiles)) {
    writeFileSync(join(folder, 'code', basename(path)), await asScript(text))
  }
  for (const name of PROGRAMS) cpSync('scripts/launcher.cjs', join(folder, name))
  writeFileSync(join(folder, 'package.json'), JSON.stringify({ type: 'commonjs' }))
  execFileSync(process.execPath, ['scripts/bytecode.cjs', folder, ...PROGRAMS], { stdio: 'inherit' })
}

/** @param {string} folder */
async function buildConsole(folder) {
  await buildForBrowser({
    root: 'services/console',
    base: '/assets/',
    configFile: false,
    logLevel: 'error',
    // The master serves one flat folder, under a policy that allows nothing inline.
    build: { outDir: resolve(folder), assetsDir: '', assetsInlineLimit: 0, modulePreload: false },
  })
}

/**
 * Writes dist: one folder with all that the program needs, so that it starts quickly and a node can copy it.
 * @param {string} id A digest of the sources.
 */
export async function buildProgram(id) {
  const partial = 'dist.partial'
  rmSync(partial, { recursive: true, force: true })
  await buildCode(partial)
  await buildConsole(join(partial, 'console'))
  cpSync('services/node/supervisor/keeper.py', join(partial, 'keeper.py'))
  cpSync('scripts/install-packages.sh', join(partial, 'install-packages.sh'))
  cpSync('software', join(partial, 'software'), { recursive: true })
  // A build that is only packed needs none.
  if (existsSync(SQLITE_ADDON)) cpSync(SQLITE_ADDON, join(partial, 'better_sqlite3.node'))
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'))
  writeFileSync(join(partial, 'build.json'), JSON.stringify({ version, id }))
  chmodSync(join(partial, 'slapstack.js'), 0o755)
  rmSync('dist', { recursive: true, force: true })
  renameSync(partial, 'dist')
}
