import t from 'tap'
import { run } from '#test/processes'
import { allowProgressLines, matchOutput } from './comparison.ts'
import { parsePage } from './page.ts'
import { findDifferences, withRealOutput } from './runner.ts'

const shell = {
  async run(command) {
    const { status, stdout } = await run('bash', ['-c', command])
    return { status, lines: stdout.split('\n').slice(0, -1) }
  },
}
const block = (...lines) => ['```console', ...lines, '```', ''].join('\n')
const differencesOf = (page) => findDifferences(page, { shells: { shell } })

t.test('a page whose output or exit status is stale has a difference', async (t) => {
  t.same(await differencesOf(block('$ echo one \\', '    two', 'one two')), [])
  t.same(await differencesOf(`<!-- fails -->\n${block('$ true', '$ false')}`), [])
  const stalePages = {
    'another word': block('$ echo one', 'two'),
    'a line that is gone': block('$ echo one', 'one', 'two'),
    'a new line': block('$ echo one'),
    'a command that fails': block('$ false'),
    'a script that fails': '```sh\nfalse\n```\n',
    'a command that no longer fails': `<!-- fails -->\n${block('$ true')}`,
  }
  for (const [name, page] of Object.entries(stalePages)) t.equal((await differencesOf(page)).length, 1, name)
})

t.test('a value that the page shows is replaced by the real one in later commands', async (t) => {
  const page = block('$ echo SOFTINST-$((3 + 4))', 'SOFTINST-1', '$ test SOFTINST-1 = SOFTINST-$((3 + 4))')
  t.same(await differencesOf(page), [])
})

t.test('an update rewrites only the output that is stale', async (t) => {
  const page = block('$ echo new', 'old', 'older', '$ seq 3', '...', '3')
  t.equal(withRealOutput(page, await differencesOf(page)), block('$ echo new', 'new', '$ seq 3', '...', '3'))
})

t.test('only values that vary between runs may differ', async (t) => {
  const matches = (shown, real) => Boolean(matchOutput([shown], [real]))
  t.ok(matches('Backup 2 (18 kB)  of 2026-01-02 03:04 UTC', 'Backup 11 (900 B) of 2027-02-03T04:05:06.789Z'))
  t.notOk(matches('3 computers', '4 computers'))
  t.notOk(matches('on COMP-1', 'on COMP-2'))
  t.notOk(matches('http://127.77.1.1:8080', 'http://127.77.1.1:8081'))
  t.notOk(matches('SOFTINST-1', 'CRED-1'))
  t.notOk(matchOutput(['...', 'b', '...', 'a', '...'], ['a', 'b']), 'lines keep their order')
})

t.test('only a slow command may print lines that the page lacks, and only before its last', async (t) => {
  const matches = (tookMs, ...real) => Boolean(matchOutput(allowProgressLines(['Done.'], tookMs), real))
  t.ok(matches(6000, 'Waiting.', 'Done.'))
  t.notOk(matches(1000, 'Waiting.', 'Done.'))
  t.notOk(matches(6000, 'Done.', 'More.'))
  t.notOk(matches(6000, 'Waiting.', 'Finished.'))
})

t.test('a block that the test would pass over is refused', async (t) => {
  t.throws(() => parsePage('```bash\nls\n```\n'), /line 1: The test cannot run this block/)
  t.throws(() => parsePage('1. Run:\n   ```sh\n   ls\n   ```\n'), /line 2: .*at the left margin/)
  t.throws(() => parsePage('<!-- not run -->\n```sh\nls\n```\n'), /is not a marker/)
  t.throws(() => parsePage('<!-- fails -->\n\n```sh\nls\n```\n'), /right above its block/)
})
