import { loginCommand } from '#client/command-lines'
import { UserError } from '#runtime/errors'
import type { Quota, UserChange, UserView } from '#types/identity'
import { parsePairs } from '../parameters/pairs.ts'
import { note, paragraphs, type TerminalText } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import { type CommandContext, requestEnrolmentToken } from './context.ts'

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

function userChangeOf({ role, quota }: UserFlags): UserChange {
  return { role, quota: quota && parseQuota(quota) }
}

function describeUsers(users: readonly UserView[]): TerminalText {
  const usageCells = ({ usage, quota }: UserView): string[] =>
    QUOTAS.map((kind) => (quota[kind] === null ? `${usage[kind]}` : `${usage[kind]} of ${quota[kind]}`))
  const rows = users.map((user) => [user.name, user.role, ...usageCells(user)])
  return tableOrMessage(['NAME', 'ROLE', 'INSTANCES', 'SHARED', 'BYTES'], rows, 'No users.')
}

export async function listUsersCommand({ master, show }: CommandContext): Promise<void> {
  const users = await master.users()
  show(users, describeUsers(users))
}

export async function showUserCommand({ master, show }: CommandContext, name?: string): Promise<void> {
  const user = await master.user(name ?? (await master.me()).name)
  show(user, describeUsers([user]))
}

export async function addUserCommand({ master, flags, show }: CommandContext<UserFlags>, name: string): Promise<void> {
  const user = await master.createUser({ name, ...userChangeOf(flags) })
  show(
    user,
    paragraphs(describeUsers([user]), `"slapstack user token ${name}" makes the token with which they log in.`),
  )
}

export async function changeUserCommand(
  { master, flags, show }: CommandContext<UserFlags>,
  name: string,
): Promise<void> {
  const user = await master.changeUser(name, userChangeOf(flags))
  show(user, describeUsers([user]))
}

export async function removeUserCommand({ master, show }: CommandContext, name: string): Promise<void> {
  await master.removeUser(name)
  show({ name }, `${name} is removed, with all their credentials.`)
}

export async function userTokenCommand(context: CommandContext, user: string): Promise<void> {
  const issued = await requestEnrolmentToken(context, { user })
  if (!context.flags.json) {
    note(`This logs ${user} in once, until ${issued.expiresAt}. They run:
  ${loginCommand(issued)}`)
  }
  context.show(issued, issued.token)
}
