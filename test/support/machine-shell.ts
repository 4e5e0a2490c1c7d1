import { output, run } from './processes.ts'

/** Root's shell on a machine of a test. A subclass says how a command gets there, in `commandFor`. */
export class MachineShell {
  /** Runs a command as the guide's test does, and returns its status and its lines. */
  async run(command) {
    const [program, ...parameters] = this.commandFor(`exec 2>&1; ${command}`)
    const { status, stdout } = await run(program, parameters)
    return { status, lines: stdout === '' ? [] : stdout.trimEnd().split('\n'), text: stdout }
  }

  /** Returns the output of a command that must succeed. */
  output(command, input) {
    const [program, ...parameters] = this.commandFor(command)
    return output(program, parameters, { input })
  }

  async json(command) {
    return JSON.parse(await this.output(`slapstack ${command} --json`))
  }
}
