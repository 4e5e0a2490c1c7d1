import { UserError } from '#runtime/errors'
import { randomToken, sha256 } from '#runtime/secrets'
import { DAY, HOUR } from '#runtime/time'
import type { Enrolment, IssuedToken, NewApiToken, NewEnrolmentToken } from '#types/identity'
import { userFor } from '../access/users.ts'
import { ensureComputer } from '../computers/edits.ts'
import { forbidden, refused } from '../errors.ts'
import type { Change, Snapshot } from '../store/change.ts'
import { requireComputerRow } from '../store/computers.ts'
import { kindOfId } from '../store/ids.ts'
import type { CredentialRow } from '../store/tables.ts'
import { addCredential, certificatesOf, credentialView, findCredential, isCurrent } from './credentials.ts'

const ENROLMENT_LIFETIME_MS = HOUR

type TokenFields = Pick<CredentialRow, 'kind' | 'holder' | 'name' | 'expires_at'>

async function createToken(
  change: Change,
  token: string,
  fields: TokenFields,
  holderName?: string,
): Promise<IssuedToken> {
  const row = await addCredential(change, { ...fields, hash: sha256(token) })
  return { ...credentialView(row, holderName), token }
}

export async function createApiToken(change: Change, { user, name = '', days }: NewApiToken): Promise<IssuedToken> {
  const holder = await userFor(change, user)
  const expiry = days === undefined ? null : change.now + days * DAY
  const fields = { kind: 'api-token', holder: holder.id, name, expires_at: expiry } as const
  return createToken(change, randomToken(40), fields, holder.name)
}

/** Makes a token for one enrolment. The token ends in the CA's pin, with which its holder can verify the master. */
export async function createEnrolmentToken(
  change: Change,
  wanted: NewEnrolmentToken,
  pin: string,
): Promise<IssuedToken> {
  const token = `${randomToken(40)}_${pin}`
  const fields = { kind: 'enrolment-token', name: '', expires_at: change.now + ENROLMENT_LIFETIME_MS } as const
  if (wanted.user !== undefined) {
    const { id, name } = await userFor(change, wanted.user)
    return createToken(change, token, { ...fields, holder: id }, name)
  }
  if (change.caller.role !== 'admin') throw forbidden('Only administrators can enrol computers.')
  const holder = wanted.computer === undefined ? null : (await requireComputerRow(change.db, wanted.computer)).id
  return createToken(change, token, { ...fields, holder })
}

export type EnrolmentRequest = Omit<Enrolment, 'csr'>

export async function requireEnrolmentToken(
  { db, now }: Snapshot,
  { token, kind }: EnrolmentRequest,
): Promise<CredentialRow> {
  const row = await findCredential(db, sha256(token.trim()))
  const isFor = row?.holder && kindOfId(row.holder) === 'user' ? 'user' : 'computer'
  const valid = row?.kind === 'enrolment-token' && isCurrent(row, now)
  if (valid && isFor === kind) return row
  throw new UserError({
    code: 'BAD_TOKEN',
    status: 403,
    message: valid
      ? `This token enrols a ${isFor}, not a ${kind}.`
      : 'This enrolment token is unknown, used or expired.',
    remedy: `Have an administrator make one with "slapstack ${kind} token".`,
  })
}

/** SlapOS nodes look for this very sentence. */
export function certificateStillActive(computer: string): UserError {
  return refused(
    'CERTIFICATE_ACTIVE',
    `Certificate still active. The computer ${computer} is already enrolled.`,
    `Use another title. To replace that machine, use a token from "slapstack computer token ${computer}".`,
  )
}

/**
 * Returns the id of the user or computer that a token enrols. A token for a new computer is tied to that computer here,
 * and can never take over a computer that is in use.
 */
export async function resolveHolder(change: Change, request: EnrolmentRequest): Promise<string> {
  const { db } = change
  const token = await requireEnrolmentToken(change, request)
  if (token.holder) return token.holder
  if (request.title === undefined) {
    throw new UserError({ code: 'INVALID_REQUEST', message: 'A new computer needs a title.', remedy: 'Give it one.' })
  }
  const id = await ensureComputer(change, request.title)
  const instance = await db.selectFrom('instances').select('guid').where('computer', '=', id).limit(1).execute()
  if (instance.length > 0 || (await certificatesOf(db, id)).length > 0) throw certificateStillActive(id)
  await db.updateTable('credentials').set({ holder: id }).where('id', '=', token.id).execute()
  return id
}
