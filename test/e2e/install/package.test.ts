import t from 'tap'
import { checkDemoAndConsole, install, offerPrebuiltAddon, pack } from '#test/package'
import { scratch } from '#test/scratch'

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
