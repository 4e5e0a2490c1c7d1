import { join } from 'node:path'
import { TestCluster } from './cluster.ts'
import { checkout, curl, output, processesIn } from './processes.ts'
import { scratch } from './scratch.ts'

export async function pack(folder) {
  const [{ filename, files }] = JSON.parse(
    await output('npm', ['pack', '--json', '--pack-destination', folder], { cwd: checkout }),
  )
  return { tarball: join(folder, filename), paths: files.map(({ path }) => path) }
}

/** Installs the package outside the checkout, as the manual says. Returns the path of its command. */
export async function install(t, source, env) {
  const prefix = scratch(t, 'slapstack-package-')
  await output('npm', ['install', '--global', '--install-links', '--prefix', prefix, source], {
    cwd: prefix,
    env: { ...process.env, ...env },
  })
  return join(prefix, 'bin', 'slapstack')
}

export async function checkDemoAndConsole(t, command) {
  const cluster = await TestCluster.create(t)
  await cluster.start([], ['env', '-C', cluster.home, command, 'up'])
  const [, site] = /^The demo site is at (\S+)$/m.exec(cluster.output)
  t.equal(await curl('--cacert', join(cluster.directory, 'demo-site.crt'), site), 'Hello, world')
  const [, link] = /^The console is at (\S+)$/m.exec(cluster.output)
  const [, script] = /src="([^"]+\.js)"/.exec(await curl('--fail', link))
  t.match(await curl('--fail', new URL(script, link).href), 'Nothing is wrong')
  t.same(
    processesIn(cluster.home).filter(({ command: line }) => line.includes(`${checkout}/`)),
    [],
  )
  t.equal(await cluster.stop(), 0)
}
