import { fstatSync, mkdirSync, mkdtempSync, openSync, readFileSync, writeSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'

const LINES_SHOWN = 25

/** Collects what the programs of one set-up print. A set-up that runs no program leaves the last log as it is. */
export class Log {
  /** @type {{ path: string, descriptor: number } | undefined} */
  #file
  #startOfLastCommand = 0

  /**
   * The log is kept at this path. If the path is unset or cannot be written, the log goes to a new temporary folder.
   * @type {string | undefined}
   */
  preferredPath

  #create() {
    if (this.preferredPath) {
      try {
        mkdirSync(dirname(this.preferredPath), { recursive: true })
        return { path: resolve(this.preferredPath), descriptor: openSync(this.preferredPath, 'w', 0o600) }
      } catch {
        // System packages can be installed from a checkout that is not writable.
      }
    }
    const path = join(mkdtempSync(join(tmpdir(), 'slapstack-')), 'setup.log')
    return { path, descriptor: openSync(path, 'w', 0o600) }
  }

  /**
   * Starts the log of a command.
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
  tail() {
    if (!this.#file) return ''
    const output = readFileSync(this.#file.path).subarray(this.#startOfLastCommand).toString()
    // A progress meter ends its lines with a carriage return.
    const lines = output.split(/[\r\n]+/).filter((line) => line.trim() !== '')
    const shown = lines.slice(-LINES_SHOWN).map((line) => `  ${line}\n`)
    return `The end of ${this.#file.path}:\n\n${shown.join('')}\n`
  }
}
