import type { Command } from 'commander'
import type { UserApi } from '#client/apis/user-api'
import { print } from '../terminal/output.ts'
import { type CompletionContext, completionContextOf } from './candidates.ts'

type Lookup = (master: UserApi, typed: string) => Promise<string[]>

const LOOKUP_TIMEOUT_MS = 2000

const LOOKUPS: Record<string, Lookup> = {
  title: async (master, search) => (await master.servicePage({ search, limit: 1000 })).items.map(({ title }) => title),
  release: async (master) => (await master.releases()).map(({ release }) => release),
  computer: async (master) => (await master.computers()).map(({ id }) => id),
  guid: async (master) => (await master.instancePage({ limit: 1000 })).items.map(({ guid }) => guid),
  secret: async (master) => (await master.secrets()).map(({ name }) => name),
  job: async (master) => (await master.jobs()).map(({ id }) => id),
  user: async (master) => (await master.users()).map(({ name }) => name),
}

async function askMaster({ operand = '', options, typed }: CompletionContext): Promise<string[]> {
  const lookup = LOOKUPS[operand]
  if (!lookup) return []
  // A master that is down must not freeze the shell.
  setTimeout(() => process.exit(1), LOOKUP_TIMEOUT_MS).unref()
  const { connectToMaster, findClientFile, readClientFile } = await import('../credentials/client-file.ts')
  const { withClient } = await import('#client/transport/connection')
  const settings = await readClientFile(await findClientFile(options.get('--cfg')))
  return withClient(connectToMaster(settings, options.get('--owner')), (master) => lookup(master, typed))
}

/**
 * Prints the completions of a line. bash replaces only what follows the last ":" or "=" of a word, and passes that part
 * as `replaced`.
 */
export async function printCompletions(program: Command, line: string, replaced?: string): Promise<void> {
  const context = completionContextOf(program, line)
  const { typed } = context
  const head = replaced !== undefined && typed.endsWith(replaced) ? typed.slice(0, typed.length - replaced.length) : ''
  const candidates = [...context.words, ...(await askMaster(context))]
  for (const word of candidates) if (word.startsWith(typed)) print(word.slice(head.length))
}
