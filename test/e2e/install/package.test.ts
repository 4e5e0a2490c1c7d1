import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { checkDemoAndConsole, install, pack } from '#test/package'
import { checkout, output } from '#test/processes'
import { scratch } from '#test/scratch'

/** Compiling SQLite takes minutes, so the installer of better-sqlite3 is offered the addon that set-up has built. */
async function offerPrebuiltAddon(folder) {
  const source = join(checkout, 'node_modules', 'better-sqlite3')
  const { version } = JSON.parse(readFileSync(join(source, 'package.json'), 'utf8'))
  const name = `better-sqlite3-v${version}-node-v${process.versions.modules}-linux-${process.arch}.tar.gz`
  await output('tar', ['-czf', join(folder, name), '-C', source, 'build/Release/better_sqlite3.node'])
  return { npm_config_better_sqlite3_local_prebuilds: folder }
}

t.test('installed from its tarball, slapstack runs the demo and serves the console', async (t) => {
  const folder = scratch(t)
  const { tarball, paths } = await pack(folder)
  t.same(paths.filter((path) => !path.startsWith('dist/') || path.endsWith('.node')).sort(), [
    'README.md',
    'package.json',
  ])
  t.ok(paths.includes('dist/THIRD-PARTY-NOTICES.txt'))
  await checkDemoAndConsole(t, await install(t, tarball, await offerPrebuiltAddon(folder)))
})
