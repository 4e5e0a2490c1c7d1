import { existsSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { configureCache } from '#services/frontend/node/cache'
import { program, run } from '#test/processes'
import { scratch } from '#test/scratch'
import { locate, RUNTIME_PROGRAMS } from '../../../scripts/system-packages.js'

t.test('set-up and doctor only warn where there is no Traffic Server to install', async (t) => {
  const home = scratch(t)
  const bin = join(home, 'bin')
  mkdirSync(bin)
  const names = [...Object.keys(RUNTIME_PROGRAMS).filter((name) => !name.endsWith('.so')), 'mariadb', 'sh', 'true']
  for (const name of names) symlinkSync(locate(name), join(bin, name))
  const slapstack = (...words) => run('env', [`PATH=${bin}`, `HOME=${home}`, process.execPath, program, ...words])

  t.match(await slapstack('setup'), { status: 0, stderr: 'frontends on this machine will not cache' })
  const checkups = JSON.parse((await slapstack('doctor', '--json')).stdout)
  t.match(
    checkups.find(({ name }) => name === 'traffic_server'),
    { status: 'warning', found: 'It is not installed' },
  )
})

t.test('Traffic Server 10 gets its records in YAML, and none of an earlier version', async (t) => {
  const folder = scratch(t)
  const settings = { requestTimeout: 10, ramCacheBytes: 2 ** 33, diskCacheBytes: 2 ** 24 }
  for (const cacheVersion of [9, 10]) await configureCache(folder, { address: '127.0.0.1', settings, cacheVersion })
  t.notOk(existsSync(join(folder, 'records.config')))
  t.match(JSON.parse(readFileSync(join(folder, 'records.yaml'), 'utf8')).records, {
    body_factory: { template_sets_dir: '.' },
    exec_thread: { autoconfig: { enabled: 0 }, limit: 2 },
    cache: { ram_cache: { size: 2 ** 33 } },
    http: { connect: { down: { policy: 0 }, dead: undefined }, post_connect_attempts_timeout: undefined },
  })
})
