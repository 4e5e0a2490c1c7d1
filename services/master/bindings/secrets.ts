import { didYouMean } from '#profile/suggest'
import { UserError } from '#runtime/errors'
import { isoTime } from '#runtime/time'
import { MAX_SECRET_BYTES, type SecretView } from '#types/secret'
import { chargeQuota, countBytes } from '../access/quotas.ts'
import { listFirst, notFound, quoted, refused } from '../errors.ts'
import { bindingsTo } from '../store/bindings.ts'
import type { Change, Snapshot } from '../store/change.ts'
import { type EventSubject, recordEvent } from '../store/events.ts'
import { findInstance, redeploy } from '../store/instances.ts'
import { secretPlaceholder } from '../store/placeholders.ts'
import type { MasterDatabase, SecretRow } from '../store/tables.ts'

const MAX_SECRETS = 1000

type Listed = Pick<SecretRow, 'owner' | 'name' | 'changed_at'>

function subjectOf(owner: string, name: string): EventSubject {
  return { id: owner, title: name, owner }
}

function secretsOf(db: MasterDatabase, owner: string): Promise<Listed[]> {
  return db
    .selectFrom('secrets')
    .select(['owner', 'name', 'changed_at'])
    .where('owner', '=', owner)
    .orderBy('name')
    .execute()
}

export function findSecret(db: MasterDatabase, owner: string, name: string): Promise<SecretRow | undefined> {
  return db.selectFrom('secrets').selectAll().where('owner', '=', owner).where('name', '=', name).executeTakeFirst()
}

/** The name is not repeated, because a value may have been typed in its place. */
export async function requireSecret(db: MasterDatabase, owner: string, name: string, what: string): Promise<SecretRow> {
  const secret = await findSecret(db, owner, name)
  if (secret) return secret
  const hint = didYouMean(
    name,
    (await secretsOf(db, owner)).map((other) => other.name),
  )
  const remedy = '"slapstack secret list" shows your secrets, and "slapstack secret set" makes one.'
  throw notFound('NO_SECRET', `You have no secret of the name that ${what} gives.${hint} Nothing was changed.`, remedy)
}

async function rootsUsing(db: MasterDatabase, owner: string, name: string): Promise<string[]> {
  return [...new Set((await bindingsTo(db, 'secret', owner, name)).map(({ root }) => root))]
}

async function secretView(db: MasterDatabase, { owner, name, changed_at }: Listed): Promise<SecretView> {
  const roots = await Promise.all((await rootsUsing(db, owner, name)).map((root) => findInstance(db, root)))
  return { name, changedAt: isoTime(changed_at), usedBy: roots.flatMap((root) => root?.title ?? []).sort() }
}

export async function listSecrets({ db }: Snapshot, owner: string): Promise<SecretView[]> {
  return Promise.all((await secretsOf(db, owner)).map((secret) => secretView(db, secret)))
}

function refuseUnusable(text: string): void {
  const bytes = Buffer.byteLength(text)
  const refuse = (problem: string, remedy: string, status = 400): never => {
    throw new UserError({ code: 'BAD_SECRET', status, message: `The value ${problem}. Nothing was changed.`, remedy })
  }
  if (bytes === 0) refuse('is empty', 'Give one on standard input, or with --file.')
  if (bytes > MAX_SECRET_BYTES) refuse(`has ${bytes} bytes, and the limit is ${MAX_SECRET_BYTES}`, 'Send less.', 413)
  if (text.includes('\0') || !text.isWellFormed()) refuse('is not text', 'Encode it with base64 first.')
}

/** Stores a value, and has the services that use it deployed again. The same value again changes nothing. */
export async function setSecret(change: Change, owner: string, name: string, text: string): Promise<SecretView> {
  const { db, now, secretKey } = change
  refuseUnusable(text)
  const known = await findSecret(db, owner, name)
  if (!known && (await secretsOf(db, owner)).length >= MAX_SECRETS)
    throw refused('TOO_MANY_SECRETS', `You have ${MAX_SECRETS} secrets, which is the limit.`, 'Remove some.')
  const value = secretPlaceholder(await secretKey.cipher(db), name, text)
  if (known?.value === value) return secretView(db, known)

  await chargeQuota(change, owner, { instances: 0, shared: 0, bytes: value.length - (known?.value.length ?? 0) })
  const row = { owner, name, changed_at: now, value, previous: known?.value ?? null }
  await db
    .insertInto('secrets')
    .values(row)
    .onConflict((conflict) => conflict.columns(['owner', 'name']).doUpdateSet(row))
    .execute()
  await recordEvent(change, 'secret.set', subjectOf(owner, name))
  for (const root of await rootsUsing(db, owner, name)) await redeploy(change, root)
  return secretView(db, row)
}

export async function removeSecret(change: Change, owner: string, name: string): Promise<void> {
  const { db } = change
  const secret = await requireSecret(db, owner, name, 'this call')
  const { usedBy } = await secretView(db, secret)
  if (usedBy.length > 0) {
    const message = `The secret ${name} is used by ${listFirst(usedBy.map(quoted))}.`
    throw refused('SECRET_IN_USE', message, 'Take it from them first, with "slapstack set TITLE --secret KEY=".')
  }
  await db.deleteFrom('secrets').where('owner', '=', owner).where('name', '=', name).execute()
  await countBytes(change, owner, -secret.value.length)
  await recordEvent(change, 'secret.removed', subjectOf(owner, name))
}
