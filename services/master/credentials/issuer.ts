import { X509Certificate } from 'node:crypto'
import type { CaClient } from '#client/apis/ca'
import { certificateKey, generateKey } from '#pki/keys'
import { createRequest, readRequest } from '#pki/requests'
import { UserError } from '#runtime/errors'
import type { IssuedCertificate } from '#types/identity'
import { instanceFor } from '../access/lookup.ts'
import { createUser, FIRST_ADMIN, userNamed } from '../access/users.ts'
import { refused } from '../errors.ts'
import { supplyRelease } from '../releases/supplies.ts'
import { type Caller, THE_MASTER } from '../store/callers.ts'
import type { Change, Snapshot } from '../store/change.ts'
import { requireComputerRow, suppliesOf } from '../store/computers.ts'
import { recordEvent } from '../store/events.ts'
import { kindOfId } from '../store/ids.ts'
import { linkAddressesOf } from '../store/link-addresses.ts'
import { partitionOf } from '../store/partitions.ts'
import type { Store } from '../store/store.ts'
import { flag } from '../store/tables.ts'
import {
  addCredential,
  certificatesOf,
  findCredential,
  holderSubject,
  isCurrent,
  revokeCredential,
  SLIDING_LIFETIME_MS,
  setExpiry,
} from './credentials.ts'
import { certificateStillActive, type EnrolmentRequest, requireEnrolmentToken, resolveHolder } from './tokens.ts'

export interface KeyPair {
  key: string
  certificate: string
}

export interface CredentialHolder {
  id: string
  hosts?: string[]
}

export interface Signed extends IssuedCertificate {
  holder: string
  /** The private key is present only if the master made it, for a stock client. */
  key?: string
}

/** Records a certificate. A user can have many keys, but a computer's or an instance's new key replaces the old one. */
async function storeCertificate(change: Change, { holder, certificate, key }: Signed): Promise<void> {
  const { db, now } = change
  const parsed = new X509Certificate(certificate)
  // A credential is its key, so that a renewal needs no moment at which two certificates change places.
  const hash = certificateKey(parsed)
  const expiry = key ? now + SLIDING_LIFETIME_MS : Date.parse(parsed.validTo)
  const known = await findCredential(db, hash)
  if (known && known.holder !== holder) throw refused('KEY_IN_USE', 'This key has another holder.', 'Make a new key.')
  if (known) {
    await setExpiry(change, hash, expiry)
    return recordEvent(change, 'credential.renewed', await holderSubject(db, holder), `certificate ${known.id}`)
  }
  if (kindOfId(holder) !== 'user')
    for (const old of await certificatesOf(db, holder)) await revokeCredential(change, old)
  const keyPair = key && kindOfId(holder) === 'instance' ? JSON.stringify({ key, certificate }) : null
  await addCredential(change, {
    kind: 'certificate',
    hash,
    holder,
    expires_at: expiry,
    sliding: flag(key),
    key_pair: keyPair,
  })
}

/** The master cannot verify a computer's address, so the certificate of its monitoring port names its id. */
function ownNames(holder: string): string[] {
  return kindOfId(holder) === 'computer' ? [holder.toLowerCase()] : []
}

async function certifiable(snapshot: Snapshot, guid: string): Promise<CredentialHolder> {
  const instance = await instanceFor(snapshot, 'hold the key of', guid)
  if (instance.shared) throw refused('SHARED', `${guid} is shared, and so has no certificate.`, "Use its host's.")
  const { address } = (await partitionOf(snapshot.db, instance)) ?? {}
  const hosts = new Set([...(address ? [address] : []), ...(await linkAddressesOf(snapshot.db, instance))])
  return { id: guid, hosts: [...hosts] }
}

async function storedKeyPair({ db, now }: Snapshot, guid: string): Promise<KeyPair | undefined> {
  const [row] = await certificatesOf(db, guid)
  const pair: KeyPair | undefined = row?.key_pair && isCurrent(row, now) ? JSON.parse(row.key_pair) : undefined
  // A stock node fetches the pair at each deployment, so a pair near its end is simply replaced.
  return pair && Date.parse(new X509Certificate(pair.certificate).validTo) > now + SLIDING_LIFETIME_MS / 3
    ? pair
    : undefined
}

async function withoutCertificate({ db, now }: Snapshot, computer: string): Promise<CredentialHolder> {
  await requireComputerRow(db, computer)
  if ((await certificatesOf(db, computer)).some((row) => isCurrent(row, now))) throw certificateStillActive(computer)
  return { id: computer }
}

/**
 * Has the CA sign certificates, and records them as credentials. The CA is never called within a transaction, so each
 * right is checked before the call and again after it.
 */
export class CertificateIssuer {
  constructor(
    private readonly store: Store,
    private readonly ca: CaClient,
  ) {}

  /** Certifies the key in the master's own folder. Whoever can read that folder is the first administrator. */
  async certifyAdministrator(csr: string): Promise<string> {
    const { id } = await this.store.write(
      THE_MASTER,
      async (change) =>
        (await userNamed(change.db, FIRST_ADMIN)) ?? createUser(change, { name: FIRST_ADMIN, role: 'admin' }),
    )
    return (await this.issue(THE_MASTER, async () => ({ id }), csr)).certificate
  }

  async certifyInstance(caller: Caller, guid: string, csr: string): Promise<IssuedCertificate> {
    return issuedOf(await this.issue(caller, (snapshot) => certifiable(snapshot, guid), csr))
  }

  /** A stock node expects the master to make an instance's key, and to hand out the same one each time. */
  async instanceKeyPair(caller: Caller, guid: string): Promise<KeyPair> {
    const [holder, stored] = await this.store.read(caller, (snapshot) =>
      Promise.all([certifiable(snapshot, guid), storedKeyPair(snapshot, guid)]),
    )
    if (stored) return stored
    const signed = await this.sign(holder)
    return this.store.write(caller, async (change) => {
      await certifiable(change, guid)
      const meanwhile = await storedKeyPair(change, guid)
      if (!meanwhile) await storeCertificate(change, signed)
      return meanwhile ?? keyPairOf(signed)
    })
  }

  async computerKeyPair(caller: Caller, computer: string): Promise<KeyPair> {
    return keyPairOf(await this.issue(caller, (snapshot) => withoutCertificate(snapshot, computer)))
  }

  /** Renews only the key that makes the call, so that revoking this key also ends every renewal. */
  async renew(caller: Caller, csr: string): Promise<IssuedCertificate> {
    if ((await readRequest(csr)).keyHash !== caller.credential?.hash) {
      throw new UserError({
        code: 'OTHER_KEY',
        message: 'A renewal is for the key of the certificate that makes the call.',
        remedy: 'Enrol another key with a token.',
      })
    }
    return issuedOf(await this.issue(caller, async () => caller, csr))
  }

  /** Trades a token for a certificate. Without a CSR, the master makes the key. A failure leaves the token usable. */
  async enrol(request: EnrolmentRequest, csr?: string): Promise<Signed> {
    if (csr !== undefined) await readRequest(csr)
    const id = await this.store.write(THE_MASTER, (change) => resolveHolder(change, request))
    const signed = await this.sign({ id }, csr)
    await this.store.write(THE_MASTER, async (change) => {
      const token = await requireEnrolmentToken(change, request)
      await change.db.deleteFrom('credentials').where('id', '=', token.id).execute()
      await storeCertificate(change, signed)
      const isBare = request.kind === 'computer' && (await suppliesOf(change.db, id)).length === 0
      for (const release of (isBare && request.releases) || []) await supplyRelease(change, id, release)
    })
    return signed
  }

  private async issue(
    caller: Caller,
    allowed: (snapshot: Snapshot) => Promise<CredentialHolder>,
    csr?: string,
  ): Promise<Signed> {
    if (csr !== undefined) await readRequest(csr)
    const signed = await this.sign(await this.store.read(caller, allowed), csr)
    await this.store.write(caller, async (change) => {
      await allowed(change)
      await storeCertificate(change, signed)
    })
    return signed
  }

  private async sign({ id, hosts = ownNames(id) }: CredentialHolder, csr?: string): Promise<Signed> {
    if (csr === undefined) {
      const key = await generateKey()
      return { ...(await this.sign({ id, hosts }, await createRequest(key, { name: id }))), key }
    }
    return { holder: id, ...(await this.ca.certify({ csr, name: id, hosts })) }
  }
}

export function issuedOf({ certificate, authorities }: Signed): IssuedCertificate {
  return { certificate, authorities }
}

export function keyPairOf({ key = '', certificate }: Signed): KeyPair {
  return { key, certificate }
}
