import { pathToFileURL } from 'node:url'
import t from 'tap'
import { checkDemoAndConsole, install, pack } from '#test/package'
import { checkout } from '#test/processes'
import { scratch } from '#test/scratch'

t.test('from the tarball', async (t) => checkDemoAndConsole(t, await install(t, (await pack(scratch(t))).tarball)))

t.test('from a git URL, at the last commit', async (t) =>
  checkDemoAndConsole(t, await install(t, `git+${pathToFileURL(checkout)}`)),
)
