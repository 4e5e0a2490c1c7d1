import { dirname, join } from 'node:path'
import { CaClient } from '#client/apis/ca'
import { withClient } from '#client/transport/connection'
import { withParameters } from '#client/workflows/parameters'
import { pollUntilDone, type WaitOptions } from '#client/workflows/waiting'
import { readRequest, readRequests } from '#pki/requests'
import { readCertificates } from '#pki/trust'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { readUserFile } from '#runtime/system/user-file'
import type { Realm } from '#types/ca'
import type { ServiceView } from '#types/service'
import { type CaAddress, CaUser } from '../credentials/ca-user.ts'
import { trustOf, uploadTargetOf } from '../credentials/key-upload.ts'
import { shower } from '../terminal/output.ts'
import { listing } from '../terminal/tables.ts'
import { type CommonFlags, patienceOf, type Session, withSession } from './session.ts'

const USERS_PARAMETER = 'kedifa-caucase-user-csr'

export interface CaFlags extends CommonFlags {
  frontend?: string
  caUrl?: string
  caFile?: string
  userKey?: string
  users?: boolean
}

export interface CaSession {
  address: CaAddress
  user: CaUser
  realm: Realm
  show: Session['show']
  patience: WaitOptions
  /** Where the CA is that of a frontend. */
  frontend?: { session: Session; service: ServiceView }
}

async function ofFrontend(
  session: Session,
  title: string,
  userKey?: string,
): Promise<Omit<CaSession, 'realm' | 'show' | 'patience'>> {
  const service = await session.master.service(title)
  const target = uploadTargetOf(service)
  const file = userKey ?? join(dirname(session.clientFile), 'ca-users', `${target.id}.pem`)
  await ensureDirectory(dirname(file))
  return {
    address: { url: target.caUrl, trust: await trustOf(target) },
    user: new CaUser(file),
    frontend: { session, service },
  }
}

export async function withCa(flags: CaFlags, work: (session: CaSession) => Promise<void>): Promise<void> {
  const { frontend, caUrl: url, caFile, userKey } = flags
  const common = { realm: flags.users ? 'cau' : 'cas', show: shower(flags), patience: patienceOf(flags) } as const
  if (frontend) {
    return withSession(flags, async (session) => work({ ...common, ...(await ofFrontend(session, frontend, userKey)) }))
  }
  if (!url || !caFile || !userKey) {
    const remedy = 'Give --frontend, or all of --ca-url, --ca-file and --user-key.'
    throw new UserError({ code: 'NO_CA', message: 'No CA is named.', remedy })
  }
  const trust = { ca: { file: caFile } }
  await withClient(new CaClient(url, trust), (ca) => ca.followRenewals())
  return work({ ...common, address: { url, trust }, user: new CaUser(userKey) })
}

async function nameToFrontend(
  { session, service }: NonNullable<CaSession['frontend']>,
  request: string,
): Promise<void> {
  const known = service.parameters[USERS_PARAMETER] ?? ''
  if ((await readRequests(known)).some(({ pem }) => pem === request)) return
  const users = `${known}\n${request}`.trimStart()
  await session.master.requestService(service.title, withParameters(service, { [USERS_PARAMETER]: users }))
}

export async function enrolCaUserCommand({ address, user, frontend, show, patience }: CaSession): Promise<void> {
  const request = await user.request()
  const requestFile = `${user.file.replace(/\.pem$/, '')}.csr`
  if (frontend) await nameToFrontend(frontend, request)
  else await writeAtomically(requestFile, request, { mode: 0o644 })
  await pollUntilDone(async () => {
    try {
      if (!(await user.isEnrolled())) await user.enrol(address)
      return undefined
    } catch (error) {
      if (errorCode(error) !== 'PENDING') throw error
      return { reason: describeError(error) + (frontend ? '' : ` Its file is ${requestFile}`) }
    }
  }, patience)
  show({ userKey: user.file }, `You are a user of the CA at ${address.url}. Your key is in ${user.file}`)
}

/** Which node of the frontend has published this very request. */
function publisherOf(csr: string, service: ServiceView | undefined): string | null {
  const [key] = Object.entries(service?.connection ?? {}).find(([, value]) => value.trim() === csr.trim()) ?? []
  return key?.replace(/-csr$/, '') ?? null
}

export async function listCaRequestsCommand({ address, user, realm, frontend, show }: CaSession): Promise<void> {
  const { describeIdentity } = await import('#pki/x509/identity')
  const requests = await user.act(address, (ca) => ca.pending(realm))
  const descriptions = requests.map(async ({ id, csr }) => {
    const { identity, keyHash } = await readRequest(csr)
    return {
      id,
      ...describeIdentity(identity),
      keySha256: keyHash,
      publishedBy: publisherOf(csr, frontend?.service),
      csr,
    }
  })
  const pending = await Promise.all(descriptions)
  const header = ['ID', 'SUBJECT', 'NAMES', 'KEY SHA-256', ...(frontend ? ['PUBLISHED BY'] : [])]
  const rows = pending.map(({ id, subject, names, keySha256, publishedBy }) =>
    // A stranger chose the subject, and must not add lines of their own.
    [
      id,
      JSON.stringify(subject),
      names.join(' ').replaceAll('\n', ' ') || '-',
      keySha256,
      publishedBy ?? 'nobody',
    ].slice(0, header.length),
  )
  show(pending, listing(header, rows, 'No request waits.'))
}

export async function signCaRequestCommand({ address, user, realm, show }: CaSession, id: string): Promise<void> {
  await user.act(address, (ca) => ca.sign(realm, id))
  show({ id }, `Request ${id} is signed.`)
}

export async function rejectCaRequestCommand({ address, user, realm, show }: CaSession, id: string): Promise<void> {
  await user.act(address, (ca) => ca.reject(realm, id))
  show({ id }, `Request ${id} is rejected.`)
}

export async function revokeCertificateCommand(
  { address, user, realm, show }: CaSession,
  certificate: string,
): Promise<void> {
  const which = /^\d+$/.test(certificate)
    ? { revoke_serial: certificate }
    : { revoke_crt_pem: readCertificates(await readUserFile(certificate, 64 * 1024), certificate)[0].toString() }
  await user.act(address, (ca) => ca.revoke(realm, which))
  show({ revoked: certificate }, `${certificate} is revoked, with every certificate of its key.`)
}
