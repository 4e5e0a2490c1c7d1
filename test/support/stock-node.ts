import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { eventually, isRoot, output, peer, processesIn, run } from './processes.ts'
import { scratch, writeFiles } from './scratch.ts'
import { Stock } from './stock.ts'

/**
 * The stock node refuses to build as root. Under root it therefore runs as "daemon", which must still be able to reach
 * a Python in a closed home folder.
 */
const AS_DAEMON = 'setpriv --reuid=1 --regid=1 --clear-groups --inh-caps=+dac_override --ambient-caps=+dac_override'
/** "node register" insists on root, though it needs no more than to write its own folder. */
const AS_IF_ROOT = 'import os; os.getuid = lambda: 0; from slapos.cli.entry import main; main()'

const ref = (name) => `\${${name}}`

/** Like builtin:hello, this release reads a parameter, writes a service and publishes values. */
const releaseFiles = (at) => ({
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

/** The file that "node register" writes names public caches, which a test must not call. */
const nodeFile = (master, at) => `[slapos]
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
`

/** This script sends what "node format" sends. The command itself would change this machine's users and network. */
const formatScript = (master, partition) => `
import sys, types
from slapos.format import Computer, Partition, Tap, User
addresses = [{'addr': '127.0.9.1', 'netmask': '255.255.255.255'}, {'addr': '::1', 'netmask': 'ffff::'}]
partition = Partition('slappart0', '${partition}', User('slapuser0'), addresses, None, Tap('slaptap0'))
Computer('COMP-1', instance_root='/', software_root='/', partition_list=[partition], config={}).send(
  types.SimpleNamespace(master_url='${master.url}', key_file=sys.argv[1], cert_file=sys.argv[2], dry_run=False))`

/** A stock node with one partition, and a small release for it. */
export class StockNode {
  constructor(t, master) {
    // The stock node accepts no spaces in its paths.
    const home = scratch(t, 'slapos-')
    const at = (...segments) => join(home, ...segments)
    Object.assign(this, { master, at, partition: at('instances', 'slappart0'), release: at('release', 'software.cfg') })
    this.command = new Stock(home, at('node.cfg'), [...(isRoot ? AS_DAEMON.split(' ') : []), peer('slapos')])
    writeFiles(at('release'), releaseFiles(at))
    writeFileSync(at('node.cfg'), nodeFile(master, at))
    t.teardown(async () => {
      const pidFile = at('instances', 'var', 'run', 'supervisord.pid')
      if (existsSync(pidFile)) process.kill(Number(readFileSync(pidFile, 'utf8')))
      await eventually(() => processesIn(home).length === 0)
    })
  }

  async register(folder) {
    const { url } = this.master
    const printed = await Stock.forAdministrator(this.master).text('computer', 'token')
    const options = ['--token', /token: (\w+)/.exec(printed)[1], '--cfg', this.at(folder, 'slapos.cfg')]
    const urls = ['--master-url', url, '--master-url-web', url]
    return run(
      peer('python'),
      ['-c', AS_IF_ROOT, 'node', 'register', 'stock', ...options, ...urls],
      this.command.options,
    )
  }

  async format() {
    const { at, master, partition } = this
    mkdirSync(at('software'))
    mkdirSync(partition, { recursive: true, mode: 0o750 })
    await output(peer('python'), ['-c', formatScript(master, partition), at('etc/ssl/key'), at('etc/ssl/certificate')])
    if (isRoot) await output('chown', ['-R', '1:1', at()])
  }

  pass(step) {
    return this.command.text('node', step)
  }
}
