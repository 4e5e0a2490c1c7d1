import { UserError } from '#runtime/errors'
import { readSecret } from '../parameters/secret-value.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import type { CommandContext } from './context.ts'

export async function setSecretCommand(
  { master, flags, show }: CommandContext<{ file?: string; exact?: boolean }>,
  name: string,
): Promise<void> {
  const value = await readSecret(name, flags.file, flags.exact ?? false)
  // An unset variable or a failed command in a pipe must not wipe a secret that is in use.
  if (value === '') {
    const remedy = 'Give it on standard input, or name a file with --file.'
    throw new UserError({ code: 'EMPTY_SECRET', message: 'The value is empty. Nothing was stored.', remedy })
  }
  const secret = await master.setSecret(name, value)
  const users = secret.usedBy.length > 0 ? ` It is used by: ${secret.usedBy.join(', ')}.` : ''
  show(secret, `The secret ${name} is stored.${users}`)
}

export async function listSecretsCommand({ master, show }: CommandContext): Promise<void> {
  const secrets = await master.secrets()
  const rows = secrets.map(({ name, changedAt, usedBy }) => [name, changedAt, usedBy.join(', ') || '-'])
  show(secrets, tableOrMessage(['NAME', 'CHANGED AT', 'USED BY'], rows, 'You have no secrets.'))
}

export async function removeSecretCommand({ master, show }: CommandContext, name: string): Promise<void> {
  await master.removeSecret(name)
  show({ name }, `The secret ${name} is removed.`)
}
