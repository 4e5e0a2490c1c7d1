import { spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'

/** A failure whose message tells the user what to do. */
export class SetupError extends Error {}

/** @param {string} text */
export function progress(text) {
  console.error(`[set-up] ${text}`)
}

/**
 * Its output goes to standard error, so that set-up never mixes with the output of what follows it.
 * @param {string} program
 * @param {string[]} parameters
 * @returns {boolean} Whether it succeeded.
 */
export function run(program, ...parameters) {
  const { status, signal } = spawnSync(program, parameters, { stdio: ['inherit', 2, 2] })
  if (signal === 'SIGINT') process.exit(130)
  return status === 0
}

/**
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
