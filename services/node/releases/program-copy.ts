import { mkdir, readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { quote } from 'shlex'
import { findSqliteAddon, programDirectory, readBuild, SQLITE_ADDON } from '#runtime/installation'
import { renameDurably, writeAtomically } from '#runtime/system/atomic-write'
import { exists } from '#runtime/system/files'
import { type CommandLine, runOrFail } from '#runtime/system/programs'
import { removeTree } from '#runtime/system/remove-tree'
import { MINUTE } from '#runtime/time'
import type { RunInput } from '#types/profile-run'
import { allPids } from '../sandbox/processes.ts'
import { closedFolderAbove } from '../sandbox/users.ts'
import type { NodeLayout } from '../state/layout.ts'

export type Tools = RunInput['tools']

const NODE_COPY = `node-${process.version}`
const SYSTEM_PYTHON = '/usr/bin/python3'

async function copyProgram(target: string): Promise<void> {
  const partial = `${target}.partial`
  await removeTree(partial)
  await mkdir(partial, { recursive: true })
  const run = (...command: CommandLine): Promise<string> => runOrFail(command[0], command, { timeoutMs: 10 * MINUTE })
  await run('cp', '--recursive', '--dereference', '--no-preserve=mode', `${programDirectory}/.`, partial)
  await writeAtomically(join(partial, SQLITE_ADDON), await readFile(findSqliteAddon()), { mode: 0o644 })
  await run('find', partial, '-exec', 'sync', '{}', '+')
  await renameDurably(partial, target)
}

/** Returns the path of a Node.js that the partitions' users can run, and makes a copy if they cannot reach this one. */
async function reachableNode(layout: NodeLayout, isolated: boolean): Promise<string> {
  if (!isolated || !(await closedFolderAbove(process.execPath))) return process.execPath
  const copy = layout.path('bin', NODE_COPY)
  if (!(await exists(copy))) await writeAtomically(copy, await readFile(process.execPath), { mode: 0o755 })
  return copy
}

/**
 * Partitions run a copy of slapstack: the original may lie where their users cannot read, and may be rebuilt while
 * they run. The launchers keep their paths across upgrades, so an upgrade changes no wrapper and restarts no service.
 */
export async function installProgram(
  layout: NodeLayout,
  { isolated }: { isolated: boolean },
): Promise<{ tools: Tools; runner: string }> {
  const build = readBuild().id
  const copy = layout.path('program', build)
  if (!(await exists(copy))) await copyProgram(copy)

  await mkdir(layout.path('bin'), { recursive: true })
  const node = await reachableNode(layout, isolated)
  async function launcher(name: string, ...command: string[]): Promise<string> {
    const path = layout.path('bin', name)
    await writeAtomically(path, `#!/bin/sh\nexec ${command.map(quote).join(' ')} "$@"\n`, { mode: 0o755 })
    return path
  }
  const keeper = layout.path('bin', 'keeper.py')
  await writeAtomically(keeper, await readFile(join(copy, 'keeper.py')))
  // The system's own Python starts much sooner than one behind a version manager.
  await launcher('keeper', (await exists(SYSTEM_PYTHON)) ? SYSTEM_PYTHON : 'python3', '-I', '-S', keeper)
  const tools = {
    build,
    node: await launcher('node', node),
    program: await launcher('slapstack', node, join(copy, 'slapstack.js')),
  }
  return { tools, runner: await launcher('run-profile', node, join(copy, 'runner.js')) }
}

async function allCommandLines(): Promise<string> {
  const lines: string[] = []
  for (const pid of allPids()) lines.push(await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => ''))
  return lines.join('')
}

/**
 * Deletes the copies of earlier builds. A copy stays while a process runs it, since the process may still load parts.
 */
export async function removeOlderPrograms(layout: NodeLayout, { build }: Tools): Promise<void> {
  const programs = (await readdir(layout.path('program'))).filter((name) => name !== build)
  const runtimes = (await readdir(layout.path('bin'))).filter((name) => name.startsWith('node-v') && name !== NODE_COPY)
  const older = [...programs.map((name) => join('program', name)), ...runtimes.map((name) => join('bin', name))]
  if (older.length === 0) return
  const running = await allCommandLines()
  for (const path of older) if (!running.includes(`/${path}`)) await removeTree(layout.path(path))
}
