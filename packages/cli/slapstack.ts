#!/usr/bin/env node
import { describeError, errorCode } from '#runtime/errors'
import { readBuild } from '#runtime/installation'
import { createProgram } from './program.ts'
import { endProgress, printable } from './terminal/output.ts'

// A reader that goes away, such as "head" or a closed terminal, must not cut a command short.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined)

async function main(): Promise<void> {
  try {
    await createProgram().version(readBuild().version).parseAsync()
  } catch (error) {
    endProgress()
    process.exitCode = errorCode(error) === 'NOT_READY' ? 2 : 1
    const text = `slapstack: ${printable(describeError(error))}\n`
    process.stdout.write('', () => process.stderr.write(text, () => process.exit()))
  }
}

void main()
