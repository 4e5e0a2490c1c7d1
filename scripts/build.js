import { chmodSync, cpSync, existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { build } from 'esbuild'
import { build as buildForBrowser } from 'vite'

const SQLITE_ADDON = 'node_modules/better-sqlite3/build/Release/better_sqlite3.node'

// The bundled CommonJS packages call require for Node's own modules.
const REQUIRE_SHIM = `import { createRequire as createRequireShim } from 'node:module'
const require = createRequireShim(import.meta.url)`

/** @type {import('esbuild').BuildOptions} */
const SETTINGS = {
  bundle: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  // Names stay, for stack traces.
  minifySyntax: true,
  minifyWhitespace: true,
  banner: { js: REQUIRE_SHIM },
  logLevel: 'warning',
  plugins: [
    {
      name: 'lean-undici',
      setup: ({ onResolve }) => onResolve({ filter: /^undici$/ }, () => ({ path: resolve('scripts/lean-undici.cjs') })),
    },
  ],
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
  const partial = join('.cache', 'dist')
  rmSync(partial, { recursive: true, force: true })
  await build({ ...SETTINGS, entryPoints: ['packages/cli/slapstack.ts'], outdir: partial, splitting: true })
  // One file with no chunks starts quickest.
  await build({ ...SETTINGS, entryPoints: ['packages/profile/runner.ts'], outfile: join(partial, 'runner.js') })
  await buildConsole(join(partial, 'console'))
  cpSync('services/node/keeper.py', join(partial, 'keeper.py'))
  cpSync('scripts/install-packages.sh', join(partial, 'install-packages.sh'))
  cpSync('software', join(partial, 'software'), { recursive: true })
  // A build that is only packed needs none.
  if (existsSync(SQLITE_ADDON)) cpSync(SQLITE_ADDON, join(partial, 'better_sqlite3.node'))
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'))
  writeFileSync(join(partial, 'package.json'), JSON.stringify({ type: 'module' }))
  writeFileSync(join(partial, 'build.json'), JSON.stringify({ version, id }))
  chmodSync(join(partial, 'slapstack.js'), 0o755)
  rmSync('dist', { recursive: true, force: true })
  renameSync(partial, 'dist')
}
