import { once } from 'node:events'
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { releaseSandboxHost } from '#services/node/sandbox/host'
import { NodeLayout } from '#services/node/state/layout'
import { MachineShell } from './machine-shell.ts'
import { SERVER_NAME } from './network.ts'
import { eventually, ForegroundProcess, launch, program } from './processes.ts'
import { scratch } from './scratch.ts'

/** The first process of a PID namespace must collect the orphans, and a shell that waits does that. */
const INIT = 'mount -t tmpfs run /run; mount --bind "$0" /etc/hosts; touch /run/up; while :; do sleep 1000 & wait; done'

/** A server with no systemd, which shares this machine's programs. It has its own processes, network and /run. */
export class PlainServer extends MachineShell {
  static async create(t, host, masterAddress) {
    const folder = scratch(t, 'slapstack-plain-')
    const server = Object.assign(new PlainServer(), {
      host,
      folder,
      nodeDir: join(folder, 'node'),
      serverDir: join(folder, 'server'),
    })
    mkdirSync(join(folder, 'bin'))
    symlinkSync(program, join(folder, 'bin', 'slapstack'))
    writeFileSync(join(folder, 'hosts'), `127.0.0.1 localhost\n${masterAddress} ${SERVER_NAME}\n`)
    t.teardown(() => server.pullPlug())
    return server.boot()
  }

  async boot() {
    const namespaces = ['--pid', '--mount-proc', '--kill-child']
    const holder = launch(
      'nsenter',
      this.host.inside('unshare', ...namespaces, 'bash', '-ec', INIT, join(this.folder, 'hosts')),
    )
    this.ended = once(holder, 'exit')
    await eventually(() => {
      this.init = Number(readFileSync(`/proc/${holder.pid}/task/${holder.pid}/children`, 'utf8'))
      return readFileSync(`/proc/${this.init}/root/run/up`, 'utf8') === ''
    })
    return this
  }

  async pullPlug() {
    if (!this.init) return
    process.kill(this.init, 'SIGKILL')
    await this.ended
    this.init = undefined
    await releaseSandboxHost(new NodeLayout(this.nodeDir))
  }

  /** Boots the machine again, and starts its agent. With a number, it gets another public address. */
  async switchOn(number) {
    await this.host.plugIn(number)
    await this.boot()
    this.agent = this.launch(`slapstack node --dir ${this.nodeDir}`)
  }

  commandFor(script) {
    const variables = [
      `PATH=${this.folder}/bin:${process.env.PATH}`,
      `SLAPOS_CLIENT_CONFIGURATION=${this.serverDir}/slapos-client.cfg`,
    ]
    return ['nsenter', `--target=${this.init}`, '--net', '--mount', '--pid', 'env', ...variables, 'bash', '-ec', script]
  }

  launch(command) {
    return new ForegroundProcess(this.commandFor(`exec ${command}`))
  }
}
