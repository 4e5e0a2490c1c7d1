import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { output, peer, run } from './processes.ts'

/** The stock `slapos` command, with one configuration file. */
export class Stock {
  /** `command` may put a wrapper in front of the stock program. */
  constructor(home, cfg, command = [peer('slapos')]) {
    this.command = command
    this.home = home
    this.cfg = cfg
    this.options = { env: { HOME: home, PYTHONWARNINGS: 'ignore' } }
  }

  static forAdministrator(master) {
    const cfg = join(master.home, 'admin.cfg')
    const files = `cert_file = ${master.dir}/admin.crt\nkey_file = ${master.dir}/admin.key`
    writeFileSync(cfg, `[slapos]\nmaster_url = ${master.url}\n[slapconsole]\n${files}\n`)
    return new Stock(master.home, cfg)
  }

  /** The stock command prints to either stream, so both are returned as one text. */
  async run(...parameters) {
    const [program, ...first] = this.command
    const { status, stdout, stderr } = await run(program, [...first, ...parameters, '--cfg', this.cfg], this.options)
    return { status, text: stdout + stderr }
  }

  async text(...parameters) {
    const { status, text } = await this.run(...parameters)
    if (status !== 0) throw new Error(`slapos ${parameters.join(' ')} exited with ${status}: ${text}`)
    return text
  }

  /** Runs Python in `slapos console`, with `given` set, and returns what the script left in `result`. */
  async console(script, given = null) {
    const file = join(this.home, 'script.py')
    writeFileSync(file, `import json, sys\ngiven = json.load(sys.stdin)\n${script}\nprint(json.dumps(result))\n`)
    const options = { ...this.options, input: JSON.stringify(given) }
    const printed = await output(peer('slapos'), ['console', '--cfg', this.cfg, file], options)
    return JSON.parse(printed.trim().split('\n').at(-1))
  }
}
