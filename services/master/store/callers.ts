import { type Placeholders, prepared } from '#runtime/storage/prepared'
import type { Me } from '#types/identity'
import { kindOfId } from './ids.ts'
import type { MasterDatabase } from './tables.ts'

/** A computer that was off while its certificate expired may still renew it, and do nothing else. */
export type CredentialPurpose = 'any' | 'renewal'

/** The user, computer or instance in whose name a transaction runs. */
export interface Caller extends Me {
  /** The root of the caller's tree, if the caller is an instance. */
  root?: string
  /** The user who owns the caller, if the caller is an instance. */
  owner?: string
  /** The credential is absent when the master itself acts. */
  credential?: { hash: string; slidingExpiry: number | undefined; purpose: CredentialPurpose }
}

export const THE_MASTER: Caller = { id: 'master', name: 'the master', role: 'admin' }

const holderByHash = prepared((db: MasterDatabase, { hash }: Placeholders<{ hash: string }>) =>
  db
    .selectFrom('credentials')
    .leftJoin('users', 'users.id', 'holder')
    .leftJoin('instances', 'instances.guid', 'holder')
    .select(['kind', 'holder', 'credentials.expires_at', 'sliding', 'users.name', 'users.role', 'instances.root'])
    .select('instances.owner')
    .where('hash', '=', hash),
)

/**
 * Finds who holds the key, API token or session with this hash. Every transaction asks again, so that a revocation
 * takes effect at once.
 */
export async function identifyCaller(
  db: MasterDatabase,
  hash: string,
  now: number,
  purpose: CredentialPurpose,
): Promise<Caller | undefined> {
  const [found] = await holderByHash(db, { hash })
  if (!found?.holder || found.kind === 'enrolment-token' || found.kind === 'login-link') return undefined
  const { holder: id, name, role, root, owner, sliding, expires_at: expiry } = found
  const mayHaveExpired = purpose === 'renewal' && kindOfId(id) === 'computer'
  if (expiry !== null && expiry <= now && !mayHaveExpired) return undefined
  const credential = { hash, slidingExpiry: sliding && expiry ? expiry : undefined, purpose }
  if (name && role) return { id, name, role, credential }
  if (root) return { id, name: id, role: 'instance', root, owner: owner ?? undefined, credential }
  return { id, name: id, role: 'computer', credential }
}
