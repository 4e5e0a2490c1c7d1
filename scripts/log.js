import { fstatSync, mkdirSync, mkdtempSync, openSync, readFileSync, writeSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'

const LINES_SHOWN = 25

/** What the programs of one set-up print. A set-up that runs none leaves the last log as it is. */
export class Log {
  /** @type {{ path: string, descriptor: number } | undefined} */
  #file
  #startOfLastCommand = 0

  /**
   * Where the log is kept. With no path, or one that cannot be written, it goes to a new temporary folder.
   * @type {string | undefined}
   */
  wantedPath

  #create() {
    if (this.wantedPath) {
      try {
        mkdirSync(dirname(this.wantedPath), { recursive: true })
        return { path: resolve(this.wantedPath), descriptor: openSync(this.wantedPath, 'w', 0o600) }
      } catch {
        // System packages can be installed from a checkout that is not writable.
      }
    }
    const path = join(mkdtempSync(join(tmpdir(), 'slapstack-')), 'setup.log')
    return { path, descriptor: openSync(path, 'w', 0o600) }
  }

  /**
   * @param {string[]} command
   * @returns {number} The descriptor for the command's output.
   */
  begin(command) {
    this.#file ??= this.#create()
    const { descriptor } = this.#file
    this.#startOfLastCommand = fstatSync(descriptor).size
    writeSync(descriptor, `$ ${command.join(' ')}\n`)
    return descriptor
  }

  /** @returns {string} The last lines of the last command, and where the rest is. */
  end() {
    if (!this.#file) return ''
    const output = readFileSync(this.#file.path).subarray(this.#startOfLastCommand).toString()
    // A progress meter ends its lines with a carriage return.
    const lines = output.split(/[\r\n]+/).filter((line) => line.trim() !== '')
    const shown = lines.slice(-LINES_SHOWN).map((line) => `  ${line}\n`)
    return `The end of ${this.#file.path}:\n\n${shown.join('')}\n`
  }
}
