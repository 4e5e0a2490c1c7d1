import { join } from 'node:path'
import t from 'tap'
import { installPackage } from '#test/booted-server'
import { spawnUnshared } from '#test/processes'

// npm needs the registry, which the namespaces do not reach.
process.env.PACKAGE_LAYER = await installPackage(t)
for (const system of (process.env.SYSTEMS ?? 'debian-12').split(',')) {
  await t.test(system, async (t) => {
    process.env.SYSTEM = system
    spawnUnshared(t, ['--net', '--mount'], join(import.meta.dirname, 'servers.ts'))
  })
}
