import assert from 'node:assert/strict'
import { readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { visit } from '#test/frontend'
import { output, run } from '#test/processes'
import { RIVAL } from './load.ts'

async function assertWritesKept(load) {
  const { numbers, folders } = await load.backUp()
  for (const folder of folders) {
    for (const number of numbers) assert.equal(readFileSync(join(folder, `${number}`), 'utf8'), `write ${number}`)
  }
}

/** The oldest backup of the round lies behind all that were taken during its faults. */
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
  const { connection } = await master.as(RIVAL).service('claim')
  assert.match(connection['request-error-list'], /site\.test/, "a tenant cannot take another's name")
}

async function assertSecretsKept(load) {
  const { directory } = load.frontend.cluster
  const input = [...load.keys, await load.tokenFile.read()].join('\n')
  const found = await run('grep', ['-rlFf', '-', 'master', 'log'], { cwd: directory, input })
  assert.deepEqual(found, { status: 1, stdout: '', stderr: '' }, 'the master has seen no key or token')
}

/** All listeners of this network are the cluster's. */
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
  assert.deepEqual(answeredWith(200), [], 'no port gives a stranger its metrics')
  assert.notDeepEqual(answeredWith(401), [])
}

/**
 * Called once the cluster has healed, which shows that text has stayed text. That the data plane outlives the control
 * plane shows in the rounds that spare it.
 */
export async function assertPromises(load) {
  load.till.assertOneWriter()
  assert.deepEqual(load.unexplained, [], 'nothing waits silently')
  await assertWritesKept(load)
  await Promise.all([assertBackupsWhole(load), assertNameKept(load), assertSecretsKept(load), assertPortsClosed()])
}
