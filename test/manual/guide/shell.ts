import { mkdirSync, readdirSync, readFileSync, readlinkSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { quote } from 'shlex'
import { userFlags } from '#test/network'
import { checkout, eventually, ForegroundProcess, output, program, run, signal } from '#test/processes'
import { scratch } from '#test/scratch'

/**
 * The shell of a reader who is root on one machine of a test network. The machine has its own addresses and its own
 * /var/lib, so the pages' commands run with their default folders and ports.
 */
export class Shell {
  constructor(machine, folder, shownHome) {
    this.machine = machine
    this.home = join(folder, 'home')
    this.shownHome = shownHome
    this.varLib = join(folder, 'lib')
    this.stateFile = join(folder, 'state.sh')
    this.env = {
      HOME: this.home,
      PATH: `${join(folder, 'bin')}:${process.env.PATH}`,
      LC_ALL: 'C.UTF-8',
      TERM: 'dumb',
      SHELL: '/bin/bash',
      SLAPOS_CLIENT_CONFIGURATION: undefined,
      SLAPSTACK_SINGLE_USER: userFlags().length > 0 ? 'true' : undefined,
    }
  }

  static async open(t, machine, shownHome = '/root') {
    const folder = scratch(t, 'slapstack-guide-')
    for (const name of ['home', 'bin', 'lib']) mkdirSync(join(folder, name))
    symlinkSync(program, join(folder, 'bin', 'slapstack'))
    await output('nsenter', machine.inside('mount', '--bind', join(folder, 'lib'), '/var/lib'))
    const shell = new Shell(machine, folder, shownHome)
    writeFileSync(shell.stateFile, 'cd\n')
    t.teardown(() => shell.kill(() => true))
    return shell
  }

  /** Each command gets a new bash, which takes over the folder, the variables and the aliases of the one before. */
  bash(command) {
    const state = quote(this.stateFile)
    const saveState = `{ export -p; alias -p; printf 'cd %q\\n' "$PWD"; } > ${state}`
    const lines = [
      'exec 2>&1',
      'shopt -s expand_aliases',
      `source ${state}`,
      `trap ${quote(saveState)} EXIT`,
      'set -o allexport -o errexit -o pipefail',
      command,
    ]
    return ['bash', '-c', lines.join('\n')]
  }

  /** Returns the lines as a reader would see them, without the folders that this test happens to use. */
  linesOf(printed) {
    const text = printed.replaceAll(this.home, this.shownHome).replaceAll(`${checkout}/`, '/opt/slapstack/').trimEnd()
    return text === '' ? [] : text.split(/\r?\n/)
  }

  async run(command) {
    const { status, stdout } = await run('nsenter', this.machine.inside(...this.bash(command)), { env: this.env })
    return { status, lines: this.linesOf(stdout) }
  }

  /** Returns the output of a command that must succeed. */
  output(command, input) {
    return output('nsenter', this.machine.inside(...this.bash(command)), { env: this.env, input })
  }

  /** "script" gives the command a terminal of its own, on which a server prints less than into a pipe. */
  launch(command) {
    const onTerminal = this.bash(`exec script -qec ${quote(`exec ${command}`)} /dev/null`)
    const options = { env: this.env, stdio: 'pipe' }
    this.foreground = new ForegroundProcess(['nsenter', ...this.machine.inside(...onTerminal)], options)
  }

  /** Returns what the command prints up to its line "Ready", and leaves it running. */
  async start(command) {
    this.launch(command)
    await this.foreground.ready()
    const [untilReady] = /^.*?^Ready.*?$/ms.exec(this.foreground.output)
    return { status: 0, lines: this.linesOf(untilReady) }
  }

  async pressCtrlC() {
    this.foreground.process.stdin.write('\x03')
    await this.foreground.closed
  }

  save(name, text) {
    return this.output(`cat > ${quote(name)}`, text)
  }

  /** Deletes all that slapstack has stored on this machine. The reader's own files stay. */
  emptyDisk() {
    for (const name of readdirSync(this.varLib)) rmSync(join(this.varLib, name), { recursive: true })
  }

  /** Lists the processes of this machine, except the one that keeps its namespaces alive. */
  processes() {
    const holder = this.machine.holder.pid
    const network = readlinkSync(`/proc/${holder}/ns/net`)
    const pids = readdirSync('/proc')
      .map(Number)
      .filter((pid) => pid > 0 && pid !== holder)
    return pids.flatMap((pid) => {
      try {
        if (readlinkSync(`/proc/${pid}/ns/net`) !== network) return []
        const command = readFileSync(`/proc/${pid}/cmdline`, 'utf8')
        return [{ pid, paths: `${command} ${readlinkSync(`/proc/${pid}/cwd`)}` }]
      } catch {
        // The process has ended meanwhile.
        return []
      }
    })
  }

  kill(isChosen) {
    return eventually(async () => {
      const chosen = this.processes().filter(isChosen)
      await signal('KILL', chosen)
      return chosen.length === 0
    })
  }
}
