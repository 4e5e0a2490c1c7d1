import { spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync, writeSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { Log } from './log.js'

const INTERRUPTED = 130

export const log = new Log()

/** A failure whose message tells the user what to do. */
export class SetupError extends Error {}

/** The failure of the program that ran last. The last lines of that program's output come before the message. */
export class CommandError extends SetupError {
  /** @param {string} message */
  constructor(message) {
    super(log.tail() + message)
  }
}

/** @param {string} text */
export function progress(text) {
  console.error(`[set-up] ${text}`)
}

/**
 * Runs a program, and sends its output to the log. The program gets no input, since nobody would see its question. sudo
 * still works, because it asks on the terminal itself.
 * @param {string} program
 * @param {string[]} parameters
 * @returns {boolean} Whether the program succeeded.
 */
export function run(program, ...parameters) {
  const output = log.begin([program, ...parameters])
  const { status, signal, error } = spawnSync(program, parameters, { stdio: ['ignore', output, output] })
  if (signal === 'SIGINT' || status === INTERRUPTED) process.exit(INTERRUPTED)
  if (error) writeSync(output, `${program} could not be started: ${error.message}\n`)
  if (signal) writeSync(output, `${program} was ended by ${signal}.\n`)
  return status === 0
}

/**
 * Returns a digest of the files, tests excepted, and of the kind of addon that this Node.js needs.
 * @param {string[]} paths Files and folders.
 * @returns {string}
 */
export function digestOf(paths) {
  const hash = createHash('sha256').update(`${process.versions.modules} ${process.arch}`)
  const files = paths.flatMap((path) =>
    statSync(path).isFile() ? [path] : readdirSync(path, { recursive: true }).map((name) => join(path, String(name))),
  )
  for (const file of files.sort()) {
    if (statSync(file).isFile() && !file.endsWith('.test.ts')) hash.update(`${file}\0`).update(readFileSync(file))
  }
  return hash.digest('hex').slice(0, 16)
}

/**
 * Does the work unless the stamp shows that it was done for the same inputs.
 * @param {string} stamp
 * @param {string} digest
 * @param {() => void | Promise<void>} work
 */
export async function unlessCurrent(stamp, digest, work) {
  if (existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return
  rmSync(stamp, { force: true })
  await work()
  mkdirSync(dirname(stamp), { recursive: true })
  writeFileSync(stamp, digest)
}
