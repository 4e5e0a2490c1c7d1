import assert from 'node:assert/strict'
import { mkdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { TestCluster } from '#test/cluster'
import { checkout, eventually, output, processesIn, program, run } from '#test/processes'

const LIST = readFileSync(join(import.meta.dirname, 'released.txt'), 'utf8')
const COMMITS = LIST.split('\n').filter((line) => line !== '' && !line.startsWith('#'))

/** Builds a released commit under a lock, since test files run side by side and share the result. */
async function build(commit) {
  const cache = join(checkout, '.cache')
  mkdirSync(cache, { recursive: true })
  const command = [join(cache, 'released.lock'), process.execPath, 'scripts/build-release.js', commit]
  return (await output('flock', command, { cwd: checkout })).trim()
}

/** Runs a test for each released commit, with the path of its command. */
export function testEachRelease(t, name, test) {
  for (const commit of COMMITS) t.test(`${name}, from ${commit.slice(0, 7)}`, async (t) => test(t, await build(commit)))
}

/** Runs the command of one build, with one client file. */
export class BuildCli {
  constructor(program, cfg) {
    this.program = program
    this.options = { env: { SLAPOS_CLIENT_CONFIGURATION: cfg } }
  }

  run(...parameters) {
    return run(process.execPath, [this.program, ...parameters], this.options)
  }

  async json(...parameters) {
    return JSON.parse(await output(process.execPath, [this.program, ...parameters, '--json'], this.options))
  }

  /** Returns the service once every instance that it requests is ok. */
  settled(title) {
    return eventually(async () => {
      const service = await this.json('info', title)
      const unsettled = service.instances.filter(({ status, requested }) => requested && status !== 'ok')
      assert.deepEqual(unsettled, [])
      return service
    }, 120_000)
  }
}

/** Starts a local cluster with a released build. Returns the cluster and the command lines of both builds. */
export async function startReleasedCluster(t, released, ...options) {
  const cluster = await TestCluster.create(t)
  await cluster.start(['--no-demo', ...options], [process.execPath, released, 'up'])
  return { cluster, old: new BuildCli(released, cluster.cfg), present: new BuildCli(program, cluster.cfg) }
}

export async function resumeWithPresentBuild(cluster, ...options) {
  assert.equal(await cluster.stop(), 0)
  await cluster.start(['--no-demo', ...options])
}

/** Returns the processes in a folder that run a node's copy of any build but the present one. */
export function olderProcessesIn(folder) {
  const { id } = JSON.parse(readFileSync(join(dirname(program), 'build.json'), 'utf8'))
  return processesIn(folder).filter(({ command }) => /\/program\/.*\.js/.test(command) && !command.includes(id))
}

/** Returns the paths of the keys that an earlier answer had, and that a later one lacks or gives another type. */
export function lostKeys(earlier, later, path = '') {
  if (earlier === null || later === null) return []
  if (typeof earlier !== typeof later) return [path]
  if (typeof earlier !== 'object') return []
  return Object.entries(earlier).flatMap(([key, value]) => lostKeys(value, later[key], `${path}/${key}`))
}
