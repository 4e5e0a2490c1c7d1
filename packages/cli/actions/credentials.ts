import { note } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import type { CommandContext } from './context.ts'

export async function apiTokenCommand(
  context: CommandContext<{ name?: string; user?: string; days?: number }>,
): Promise<void> {
  const { name, user, days, json } = context.flags
  const issued = await context.master.createApiToken({ name, user, days })
  if (!json) note(`This is ${issued.id}, shown only now. Send it as "Authorization: Bearer TOKEN".`)
  context.show(issued, issued.token)
}

export async function listCredentialsCommand({
  master,
  flags,
  show,
}: CommandContext<{ holder?: string }>): Promise<void> {
  const credentials = await master.credentials(flags.holder)
  const rows = credentials.map(({ id, kind, holder, expiresAt, name }) => [
    id,
    kind,
    holder ?? 'a new computer',
    expiresAt ?? 'never',
    name,
  ])
  show(credentials, tableOrMessage(['ID', 'KIND', 'HOLDER', 'EXPIRES', 'NAME'], rows, 'No credentials.'))
}

export async function revokeCredentialCommand({ master, show }: CommandContext, id: string): Promise<void> {
  await master.revoke(id)
  show({ id }, `${id} is revoked.`)
}
