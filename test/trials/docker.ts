import { once } from 'node:events'
import { join } from 'node:path'
import { checkout, eventually, launch, output } from '#test/processes'
import { scratch } from '#test/scratch'

export const BASE = 'slapstack-base:test'

/**
 * Starts Debian's Docker engine, with its data, its socket and its /run apart from the machine's. Returns the variables
 * that its client needs.
 */
export async function startDocker(t) {
  if ((await output('ip', ['-brief', 'link'])).includes('UP')) throw new Error('Run this with "npm run test:compose".')
  const home = scratch(t, 'slapstack-docker-')
  await output('sh', ['-ec', 'ip link set lo up; mount -t tmpfs tmpfs /run'])
  const env = { DOCKER_HOST: `unix://${home}/docker.sock`, PATH: '/usr/bin:/usr/sbin:/bin:/sbin', BASE }
  const flags = [
    '--data-root',
    join(home, 'data'),
    '--host',
    env.DOCKER_HOST,
    '--config-file',
    join(home, 'daemon.json'),
  ]
  await output('sh', ['-c', 'echo {} > daemon.json'], { cwd: home })
  const daemon = launch('dockerd', flags, { env, stdio: ['ignore', 'ignore', 'pipe'] })
  let log = ''
  daemon.stderr.on('data', (text) => {
    log = (log + text).slice(-3000)
  })
  const closed = once(daemon, 'close')
  t.teardown(() => daemon.kill() && closed)
  await eventually(() => output('docker', ['info'], { env })).catch(() => Promise.reject(new Error(log)))
  return env
}

/** The namespace reaches no registry, so npm is told to use its cache, and the headers that the image has. */
export async function importBase(env) {
  const registry = (await output('npm', ['config', 'get', 'registry'], { env: process.env })).trim()
  const settings = [`npm_config_registry=${registry}`, 'npm_config_offline=true', 'npm_config_nodedir=/usr/local']
  const changes = [...settings, 'PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin'].flatMap((one) => [
    '-c',
    `ENV ${one}`,
  ])
  const script = 'tar -C "$0" -c . | docker import "$@"'
  await output('sh', ['-c', script, join(checkout, '.cache', 'compose', 'base'), ...changes, '-', BASE], { env })
}
