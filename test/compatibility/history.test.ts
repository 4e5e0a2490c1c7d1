import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { checkout, output, run } from '#test/processes'
import { scratch } from '#test/scratch'

t.test('a clone that lacks the released commit is told how to get it', async (t) => {
  const home = scratch(t)
  const author = ['-c', 'user.name=Test', '-c', 'user.email=test@example.org', '-c', 'commit.gpgsign=false']
  const git = (...parameters) => output('git', [...author, ...parameters], { cwd: home })
  await git('init')
  for (const subject of ['Released', 'Later']) await git('commit', '--allow-empty', '--message', subject)
  const released = (await git('rev-parse', 'HEAD~')).trim()
  await git('clone', '--depth', '1', pathToFileURL(home).href, 'shallow')

  const build = (commit, cwd) => run(process.execPath, [join(checkout, 'scripts/build-release.js'), commit], { cwd })
  t.match(await build(released, join(home, 'shallow')), { status: 1, stderr: 'Run "git fetch --unshallow"' })
  t.match(await build('1'.repeat(40), home), { status: 1, stderr: 'a clone with the whole history' })
  t.match(await build('..', home), { status: 1, stderr: 'not the full hash of a commit' })
})
