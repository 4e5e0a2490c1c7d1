import fc from 'fast-check'
import t from 'tap'
import { forAll } from '#test/properties'
import { translateCaddy1 } from './caddy1.ts'
import { readLines, writeLines } from './caddyfile.ts'
import { fillTemplate } from './dialects.ts'

const translated = (directives) =>
  writeLines(translateCaddy1(readLines(`a.test {\n${directives}\n}`))).replace(/\s+/g, ' ')

t.test('what is read is written back the same', async (t) => {
  const word = fc.constantFrom('a', '{host}', '"b } \\" #\nc"', '`d {`', 'e#f', 'é')
  const { line } = fc.letrec((tie) => ({
    line: fc.record({
      words: fc.array(word, { minLength: 1, maxLength: 4 }),
      block: fc.option(fc.array(tie('line'), { maxLength: 3 }), {
        nil: undefined,
        maxDepth: 4,
        depthIdentifier: 'block',
      }),
    }),
  }))
  await forAll(
    t,
    'any lines',
    [fc.array(line)],
    (lines) => JSON.stringify(readLines(writeLines(lines))) === JSON.stringify(lines),
  )
  t.throws(() => readLines('a {\n'.repeat(10_000)), /more than 20 blocks/)
})

t.test('Caddy 1 keeps its meaning', async (t) => {
  t.match(
    translated('proxy /api b.test:81/v$1 {\nwithout /api\nheader_upstream X-From {remote}\ninsecure_skip_verify\n}'),
    'handle /api* { route { uri strip_prefix /api uri path_regexp ^/ /v$$1/ reverse_proxy b.test:81 { ' +
      'header_up Host {upstream_hostport} header_up X-From {remote_host} transport http { } }',
  )
  t.match(translated('gzip\nredir / https://{host}{uri} 302'), 'encode gzip redir * https://{hostport}{uri} 302')
  t.throws(() => translated('gzip\nfastcgi / a'), /"fastcgi" is not translated/)
  t.equal(translateCaddy1(readLines('a.test {\nlog\nreverse_proxy b.test\n}')), undefined)
})

t.test('an opening that is never closed does not swallow the next placeholder', async (t) => {
  t.equal(fillTemplate('%(%(port)s', { port: '80' }), '%(80')
})
