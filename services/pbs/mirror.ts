import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import { exists } from '#runtime/files'
import { describeFailure, runProgram } from '#runtime/programs'
import { decodeText, readUserFile } from '#runtime/text'
import { STEP_LIMIT_MS } from '#types/resilience'
import { EXACTLY, FINE_TIMES } from './rsync.ts'

const MAX_LIST_BYTES = 1024 * 1024
const SOME_FILES_VANISHED = 'exited with status 24'

export interface MirrorOptions {
  partition: string
  data: string
  backup: string
  excludeFrom?: string[]
}

/** Makes a line of an exclusion list a pattern for absolute paths. */
function patternOf(line: string, partition: string): string {
  const path = line.replace(/^\.\//, '/')
  return !path.startsWith('/') || path.startsWith(`${partition}/`) ? path : join(partition, path)
}

async function readPatterns({ partition, excludeFrom = [] }: MirrorOptions): Promise<string[]> {
  const lines: string[] = []
  for (const path of excludeFrom) {
    if (await exists(path)) lines.push(...decodeText(await readUserFile(path, MAX_LIST_BYTES), path).split('\n'))
  }
  const entries = lines.map((line) => line.trim()).filter((line) => line && !/^[#;]/.test(line))
  return entries.map((line) => patternOf(line, partition))
}

/** An exporter and an importer for a plain folder. What is excluded is neither exported nor deleted by an import. */
export async function mirror(direction: 'export' | 'import', options: MirrorOptions): Promise<void> {
  const { data, backup } = options
  // rsync's rules that hide from the sender, and that protect at the receiver.
  const [rule, from, to] = direction === 'export' ? ['H', data, backup] : ['P', backup, data]
  const input = (await readPatterns(options)).map((pattern) => `${rule}/ ${pattern}\n`).join('')
  const command = ['rsync', EXACTLY, FINE_TIMES, '--delete', '--filter=merge -', `${from}/`, `${to}/`] as const
  const outcome = await runProgram(command, { input, timeoutMs: STEP_LIMIT_MS })
  // A running service may delete a file while it is exported.
  if (!outcome.failure || (direction === 'export' && outcome.failure === SOME_FILES_VANISHED)) return
  throw new UserError({ code: 'PROGRAM_FAILED', message: describeFailure('rsync', outcome) })
}
