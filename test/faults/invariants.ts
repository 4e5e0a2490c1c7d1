import assert from 'node:assert/strict'
import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { visit } from '#test/frontend'
import { output, run } from '#test/processes'
import { OTHER_TENANT } from './load.ts'

async function assertWritesKept(load) {
  const { numbers, folders } = await load.backUp()
  for (const folder of folders) {
    for (const number of numbers) assert.equal(readFileSync(join(folder, `${number}`), 'utf8'), `write ${number}`)
  }
}

/** Restores the round's oldest backup, whose chain of deltas passes through every backup taken during the faults. */
async function assertBackupsWhole(load) {
  const { cluster } = load.frontend
  const ids = (await cluster.json('backup', 'list', 'shop')).map(({ id }) => id)
  assert.deepEqual(ids.slice(0, load.listed.length), load.listed, 'no good backup was evicted')
  const folder = join(cluster.home, 'restored')
  await cluster.json('backup', 'restore', 'shop', `${ids[load.listed.length]}`, '--to', folder)
  assert.equal(await output('grep', ['-rhx', 'write 1', folder]), 'write 1\n')
  rmSync(folder, { recursive: true })
  load.listed = ids
}

async function assertNameKept({ master }) {
  const { connection } = await master.as(OTHER_TENANT).service('claim')
  assert.match(connection['request-error-list'], /site\.test/, "a tenant cannot take another's name")
}

async function assertSecretsKept(load) {
  const { directory } = load.frontend.cluster
  const input = [...load.keys, await load.tokenFile.read()].join('\n')
  const found = await run('grep', ['-rlFf', '-', 'master', 'log'], { cwd: directory, input })
  assert.deepEqual(found, { status: 1, stdout: '', stderr: '' }, 'the master has seen no key or token')
}

/** Every listener in this network namespace belongs to the cluster. */
async function assertPortsClosed() {
  const lines = (await output('ss', ['--no-header', '--listening', '--tcp', '--numeric'])).trim().split('\n')
  const listeners = lines.map((line) => /(\S+):(\d+)\s/.exec(line))
  const answers = await Promise.all(
    listeners.flatMap(([, host, port]) =>
      ['http', 'https'].map(async (scheme) => {
        const options = { port, signal: AbortSignal.timeout(5000) }
        const answer = await visit(host, `${scheme}://stranger.test/metrics`, options).catch(() => undefined)
        return { url: `${scheme}://${host}:${port}`, status: answer?.status }
      }),
    ),
  )
  const answeredWith = (wanted) => answers.filter(({ status }) => status === wanted)
  assert.deepEqual(answeredWith(200), [], 'no port gives an anonymous caller its metrics')
  assert.notDeepEqual(answeredWith(401), [])
}

/**
 * Checks the invariants after the cluster has healed. The healing itself shows that hostile text has stayed text, and
 * the rounds that hit only the control plane show that the data plane outlives it.
 */
export async function assertInvariants(load) {
  load.probe.assertOneWriter()
  assert.deepEqual(load.unexplained, [], 'nothing waits silently')
  await assertWritesKept(load)
  await Promise.all([assertBackupsWhole(load), assertNameKept(load), assertSecretsKept(load), assertPortsClosed()])
}
