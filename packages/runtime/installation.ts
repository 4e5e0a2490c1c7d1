import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'

/** The built program: the bundle, the SQLite addon and the built-in releases, in one folder that can be copied. */
export const programDirectory = import.meta.dirname

export const programFile = join(programDirectory, 'slapstack.js')

export const builtinDirectory = join(programDirectory, 'software')

export const consoleDirectory = join(programDirectory, 'console')

export function readBuild(): { version: string; id: string } {
  return JSON.parse(readFileSync(join(programDirectory, 'build.json'), 'utf8'))
}

export function builtinReleases(): string[] {
  return readdirSync(builtinDirectory)
    .filter((name) => name !== 'stack')
    .map((name) => `builtin:${name}`)
}
