import type { Command } from 'commander'
import type { UserApi } from '#client/apis/user-api'
import { print } from '../terminal/output.ts'
import { type Opening, openingOf } from './candidates.ts'

type Lookup = (master: UserApi, typed: string) => Promise<string[]>

const PATIENCE_MS = 2000

const LOOKUPS: Record<string, Lookup> = {
  title: async (master, search) => (await master.servicePage({ search, limit: 1000 })).items.map(({ title }) => title),
  release: async (master) => (await master.releases()).map(({ release }) => release),
  computer: async (master) => (await master.computers()).map(({ id }) => id),
  guid: async (master) => (await master.instancePage({ limit: 1000 })).items.map(({ guid }) => guid),
  user: async (master) => (await master.users()).map(({ name }) => name),
}

async function askMaster({ operand = '', options, typed }: Opening): Promise<string[]> {
  const lookup = LOOKUPS[operand]
  if (!lookup) return []
  // A master that is down must not freeze the shell.
  setTimeout(() => process.exit(1), PATIENCE_MS).unref()
  const { connectToMaster, findClientFile, readClientFile } = await import('../credentials/client-file.ts')
  const { withClient } = await import('#client/transport/connection')
  const settings = await readClientFile(await findClientFile(options.get('--cfg')))
  return withClient(connectToMaster(settings, options.get('--owner')), (master) => lookup(master, typed))
}

/** bash replaces only what follows the last ":" or "=" of a word, and gives that part as `replaced`. */
export async function complete(program: Command, line: string, replaced?: string): Promise<void> {
  const opening = openingOf(program, line)
  const { typed } = opening
  const head = replaced !== undefined && typed.endsWith(replaced) ? typed.slice(0, typed.length - replaced.length) : ''
  const candidates = [...opening.words, ...(await askMaster(opening))]
  for (const word of candidates) if (word.startsWith(typed)) print(word.slice(head.length))
}
