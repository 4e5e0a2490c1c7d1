import { chmodSync, cpSync, existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { build } from 'esbuild'
import { build as buildForBrowser } from 'vite'

const SQLITE_ADDON = 'node_modules/better-sqlite3/build/Release/better_sqlite3.node'

const SHEBANG = '#!/usr/bin/env node'

// Bundled CommonJS packages load Node's own modules with require(), which an ES module does not have.
const DEFINE_REQUIRE =
  "import { createRequire as createBundleRequire } from 'node:module'; const require = createBundleRequire(import.meta.url);"

/** @type {import('esbuild').BuildOptions} */
const ESBUILD_OPTIONS = {
  bundle: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  // Identifiers are not minified, so that stack traces stay readable.
  minifySyntax: true,
  minifyWhitespace: true,
  logLevel: 'warning',
}

/**
 * Bundles the two programs. The chunks lie beside them, because the code finds the other files of dist through
 * import.meta.dirname.
 * @param {string} folder
 */
async function buildCode(folder) {
  await Promise.all([
    // Splitting keeps lazy imports lazy, so that a process reads only the code that it runs.
    build({
      ...ESBUILD_OPTIONS,
      entryPoints: ['packages/cli/slapstack.ts'],
      outdir: folder,
      splitting: true,
      banner: { js: DEFINE_REQUIRE },
    }),
    // A profile run needs most of the runner's code, and one file loads sooner than many chunks.
    build({
      ...ESBUILD_OPTIONS,
      entryPoints: { runner: 'packages/profile/runner/main.ts' },
      outdir: folder,
      banner: { js: `${SHEBANG}\n${DEFINE_REQUIRE}` },
    }),
  ])
  chmodSync(join(folder, 'runner.js'), 0o755)
  // A copy of dist has no package.json above it that would mark its files as ES modules.
  writeFileSync(join(folder, 'package.json'), JSON.stringify({ type: 'module' }))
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
  rmSync('dist', { recursive: true, force: true })
  renameSync(partial, 'dist')
}
