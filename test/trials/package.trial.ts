import { pathToFileURL } from 'node:url'
import t from 'tap'
import { checkDemoAndConsole, install, pack } from '#test/package'
import { checkout, run } from '#test/processes'
import { scratch } from '#test/scratch'

t.test('from the tarball', async (t) => checkDemoAndConsole(t, await install(t, (await pack(scratch(t))).tarball)))

t.test('from a git URL, at the last commit', async (t) =>
  checkDemoAndConsole(t, await install(t, `git+${pathToFileURL(checkout)}`)),
)

t.test('a global install from a git URL, which npm would leave as a dead link, is refused', async (t) => {
  const prefix = scratch(t)
  const options = ['--global', '--loglevel=error', '--prefix', prefix]
  const result = await run('npm', ['install', ...options, `git+${pathToFileURL(checkout)}`], { cwd: prefix })
  t.match(result, { status: 1, stderr: 'Add --install-links' })
})
