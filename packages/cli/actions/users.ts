import { loginCommand } from '#client/command-lines'
import { UserError } from '#runtime/errors'
import type { Quota, UserChange, UserView } from '#types/identity'
import { parsePairs } from '../parameters/pairs.ts'
import { describeEvents } from '../terminal/describe.ts'
import { note, paragraphs, type Text } from '../terminal/output.ts'
import { listing } from '../terminal/tables.ts'
import { invite, type Session } from './session.ts'

interface UserFlags {
  role?: UserView['role']
  quota?: string[]
}

const QUOTAS = ['instances', 'shared', 'bytes'] as const

function parseQuota(pairs: string[] | undefined): Partial<Quota> {
  const entries = Object.entries(parsePairs('--quota', pairs)).map(([kind, text]) => {
    if (QUOTAS.some((known) => known === kind) && /^(\d{1,15}|none)$/.test(text)) {
      return [kind, text === 'none' ? null : Number(text)]
    }
    throw new UserError({
      code: 'BAD_QUOTA',
      message: `${kind}=${text} is not a quota.`,
      remedy: `Write KIND=NUMBER or KIND=none, where KIND is one of: ${QUOTAS.join(', ')}.`,
    })
  })
  return Object.fromEntries(entries)
}

function changeIn({ role, quota }: UserFlags): UserChange {
  return { role, quota: quota && parseQuota(quota) }
}

function describeUsers(users: readonly UserView[]): Text {
  const use = ({ usage, quota }: UserView): string[] =>
    QUOTAS.map((kind) => (quota[kind] === null ? `${usage[kind]}` : `${usage[kind]} of ${quota[kind]}`))
  const rows = users.map((user) => [user.name, user.role, ...use(user)])
  return listing(['NAME', 'ROLE', 'INSTANCES', 'SHARED', 'BYTES'], rows, 'No users.')
}

export async function listUsersCommand({ master, show }: Session): Promise<void> {
  const users = await master.users()
  show(users, describeUsers(users))
}

export async function showUserCommand({ master, show }: Session, name?: string): Promise<void> {
  const user = await master.user(name ?? (await master.me()).name)
  show(user, describeUsers([user]))
}

export async function addUserCommand({ master, flags, show }: Session<UserFlags>, name: string): Promise<void> {
  const user = await master.createUser({ name, ...changeIn(flags) })
  show(
    user,
    paragraphs(describeUsers([user]), `"slapstack user token ${name}" makes the token with which they log in.`),
  )
}

export async function changeUserCommand({ master, flags, show }: Session<UserFlags>, name: string): Promise<void> {
  const user = await master.changeUser(name, changeIn(flags))
  show(user, describeUsers([user]))
}

export async function removeUserCommand({ master, show }: Session, name: string): Promise<void> {
  await master.removeUser(name)
  show({ name }, `${name} is removed, with all their credentials.`)
}

export async function userTokenCommand(session: Session, user: string): Promise<void> {
  const issued = await invite(session, { user })
  if (!session.flags.json) {
    note(`This logs ${user} in once, until ${issued.expiresAt}. They run:
  ${loginCommand(issued)}`)
  }
  session.show(issued, issued.token)
}

export async function apiTokenCommand(
  session: Session<{ name?: string; user?: string; days?: number }>,
): Promise<void> {
  const { name, user, days, json } = session.flags
  const issued = await session.master.createApiToken({ name, user, days })
  if (!json) note(`This is ${issued.id}, shown only now. Send it as "Authorization: Bearer TOKEN".`)
  session.show(issued, issued.token)
}

export async function listCredentialsCommand({ master, flags, show }: Session<{ holder?: string }>): Promise<void> {
  const credentials = await master.credentials(flags.holder)
  const rows = credentials.map((c) => [c.id, c.kind, c.holder ?? 'a new computer', c.expiresAt ?? 'never', c.name])
  show(credentials, listing(['ID', 'KIND', 'HOLDER', 'EXPIRES', 'NAME'], rows, 'No credentials.'))
}

export async function revokeCredentialCommand({ master, show }: Session, id: string): Promise<void> {
  await master.revoke(id)
  show({ id }, `${id} is revoked.`)
}

export async function auditCommand({
  master,
  flags,
  show,
}: Session<{ subject?: string; limit?: number }>): Promise<void> {
  const events = (await master.audit({ subject: flags.subject, limit: flags.limit })).items.reverse()
  show(events, describeEvents(events))
}
