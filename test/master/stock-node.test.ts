import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { TestMaster } from '#test/master'
import { eventually, isRoot, output, peer, processesIn, run } from '#test/processes'
import { scratch, writeFiles } from '#test/scratch'
import { Stock } from '#test/stock'

const master = await TestMaster.create(t)
const { admin } = master
// The stock node takes no spaces in its paths.
const home = scratch(t, 'slapos-')
const at = (...segments) => join(home, ...segments)
// It builds nothing as root. Under root it runs as "daemon", which must still reach a Python in a closed home folder.
const AS_DAEMON = 'setpriv --reuid=1 --regid=1 --clear-groups --inh-caps=+dac_override --ambient-caps=+dac_override'
const node = new Stock(home, at('node.cfg'), [...(isRoot ? AS_DAEMON.split(' ') : []), peer('slapos')])
const partition = at('instances', 'slappart0')
const release = at('release', 'software.cfg')
const ref = (name) => `\${${name}}`

t.teardown(async () => {
  const pidFile = at('instances', 'var', 'run', 'supervisord.pid')
  if (existsSync(pidFile)) process.kill(Number(readFileSync(pidFile, 'utf8')))
  await eventually(() => processesIn(home).length === 0)
})

writeFiles(at('release'), {
  'software.cfg': `[buildout]
newest = false
offline = true
parts = instance
[instance]
recipe = plone.recipe.command
stop-on-error = true
command = cp ${at('release', 'instance.cfg')} ${ref('buildout:directory')}
`,
  'instance.cfg': `[buildout]
parts = deploy
[deploy]
recipe = plone.recipe.command
stop-on-error = true
update-command = ${ref(':command')}
command = ${peer('python')} ${at('release', 'deploy.py')} ${['server-url', 'key-file', 'cert-file', 'computer-id', 'partition-id'].map((option) => ref(`slap-connection:${option}`)).join(' ')}
`,
  'deploy.py': `import os, sys
from slapos.slap import slap
url, key, certificate, computer, partition = sys.argv[1:]
master = slap()
master.initializeConnection(url, key, certificate)
own = master.registerComputerPartition(computer, partition)
parameters = own.getInstanceParameterDict()
os.makedirs('etc/service', exist_ok=True)
with open('etc/service/main', 'w') as service:
  service.write('#!/bin/sh\\nexec sleep 600\\n')
os.chmod('etc/service/main', 0o700)
own.setConnectionDict({'greeting': 'Hello, ' + parameters['name'], 'address': parameters['ip_list'][0][1]})
`,
})

/** The command insists on root, though it needs no more than to write its own folder. */
const AS_IF_ROOT = 'import os; os.getuid = lambda: 0; from slapos.cli.entry import main; main()'

async function register(folder) {
  const printed = await Stock.forAdministrator(master).text('computer', 'token')
  const options = ['--token', /token: (\w+)/.exec(printed)[1], '--cfg', at(folder, 'slapos.cfg')]
  const urls = ['--master-url', master.url, '--master-url-web', master.url]
  return run(peer('python'), ['-c', AS_IF_ROOT, 'node', 'register', 'stock', ...options, ...urls], node.options)
}

const isRunning = () => processesIn(partition).some(({ command }) => command.startsWith('sleep'))

t.test('computer token and node register', async (t) => {
  t.has(await register('etc'), { status: 0 })
  t.match(readFileSync(at('etc', 'slapos.cfg'), 'utf8'), /^computer_id = COMP-1$/m)
  t.match(await register('twice'), { status: 1, stderr: /"stock" is already in use/ })

  // The file that the command writes names public caches, which a test must not call.
  writeFileSync(
    node.cfg,
    `[slapos]
master_url = ${master.url}
computer_id = COMP-1
key_file = ${at('etc/ssl/key')}
cert_file = ${at('etc/ssl/certificate')}
certificate_repository_path = ${at('etc/ssl/partition_pki')}
software_root = ${at('software')}
instance_root = ${at('instances')}
pidfile = ${at('pid')}
root_check = false
software_min_free_space = 0
instance_min_free_space = 0
`,
  )
})

t.test('what node format sends', async (t) => {
  mkdirSync(at('software'))
  mkdirSync(partition, { recursive: true, mode: 0o750 })
  // The command itself would change this machine's users and network.
  const send = `
import sys, types
from slapos.format import Computer, Partition, Tap, User
addresses = [{'addr': '127.0.9.1', 'netmask': '255.255.255.255'}, {'addr': '::1', 'netmask': 'ffff::'}]
partition = Partition('slappart0', '${partition}', User('slapuser0'), addresses, None, Tap('slaptap0'))
Computer('COMP-1', instance_root='/', software_root='/', partition_list=[partition], config={}).send(
  types.SimpleNamespace(master_url='${master.url}', key_file=sys.argv[1], cert_file=sys.argv[2], dry_run=False))`
  await output(peer('python'), ['-c', send, at('etc/ssl/key'), at('etc/ssl/certificate')])
  t.has(await admin.get('computers/COMP-1'), { title: 'stock', freePartitions: 1, silent: false })
})

t.test('node software, instance and report deploy, change, stop and destroy a release', async (t) => {
  if (isRoot) await output('chown', ['-R', '1:1', home])
  await admin.post('computers/COMP-1/releases', { release })
  await admin.request('web', release, { parameters: { name: '<stock> & é' } })
  await node.text('node', 'software')
  t.has((await admin.get('computers/COMP-1')).releases, [{ status: 'ok' }])

  await node.text('node', 'instance')
  t.has(await admin.get('services/web'), {
    status: 'ok',
    connection: { greeting: 'Hello, <stock> & é', address: '127.0.9.1' },
  })
  t.ok(await eventually(isRunning))
  t.notMatch(
    await node.text('node', 'instance'),
    'Installing Computer Partition',
    'an unchanged timestamp deploys nothing',
  )

  await admin.request('web', release)
  t.has(await node.run('node', 'instance'), { status: 1 })
  t.match(await admin.root('web'), { status: 'error', message: /KeyError: 'name'/ })

  await admin.request('web', release, { state: 'stopped', parameters: { name: 'again' } })
  await node.text('node', 'instance')
  t.has(await admin.get('services/web'), { status: 'ok', connection: { greeting: 'Hello, again' } })
  t.notOk(isRunning())

  await admin.delete('services/web')
  await admin.delete(`computers/COMP-1/releases/${encodeURIComponent(release)}`)
  for (const step of ['instance', 'report', 'software']) await node.text('node', step)
  t.has(await admin.get('computers/COMP-1'), { freePartitions: 1, releases: { length: 0 } })
  t.same([readdirSync(partition), readdirSync(at('software'))], [[], []])
})
