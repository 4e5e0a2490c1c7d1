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
import { kedifaTlsOf, uploadTargetOf } from '../credentials/key-upload.ts'
import { resultPrinter } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import { type CommandContext, type CommonFlags, waitOptionsOf, withCommandContext } from './context.ts'

const USERS_PARAMETER = 'kedifa-caucase-user-csr'

export interface CaFlags extends CommonFlags {
  frontend?: string
  caUrl?: string
  caFile?: string
  userKey?: string
  users?: boolean
}

export interface CaCommandContext {
  address: CaAddress
  user: CaUser
  realm: Realm
  show: CommandContext['show']
  waitOptions: WaitOptions
  /** This field is set if the CA belongs to a frontend. */
  frontend?: { context: CommandContext; service: ServiceView }
}

async function caOfFrontend(
  context: CommandContext,
  title: string,
  userKey?: string,
): Promise<Omit<CaCommandContext, 'realm' | 'show' | 'waitOptions'>> {
  const service = await context.master.service(title)
  const target = uploadTargetOf(service)
  const file = userKey ?? join(dirname(context.clientFile), 'ca-users', `${target.id}.pem`)
  await ensureDirectory(dirname(file))
  return {
    address: { url: target.caUrl, tls: await kedifaTlsOf(target) },
    user: new CaUser(file),
    frontend: { context, service },
  }
}

export async function withCa(flags: CaFlags, work: (context: CaCommandContext) => Promise<void>): Promise<void> {
  const { frontend, caUrl: url, caFile, userKey } = flags
  const common = {
    realm: flags.users ? 'cau' : 'cas',
    show: resultPrinter(flags),
    waitOptions: waitOptionsOf(flags),
  } as const
  if (frontend) {
    return withCommandContext(flags, async (context) =>
      work({ ...common, ...(await caOfFrontend(context, frontend, userKey)) }),
    )
  }
  if (!url || !caFile || !userKey) {
    const remedy = 'Give --frontend, or all of --ca-url, --ca-file and --user-key.'
    throw new UserError({ code: 'NO_CA', message: 'No CA is named.', remedy })
  }
  const tls = { ca: { file: caFile } }
  await withClient(new CaClient(url, tls), (ca) => ca.followRenewals())
  return work({ ...common, address: { url, tls }, user: new CaUser(userKey) })
}

/** Adds the certificate request to the parameter that lists the users of the frontend's CA. */
async function addUserToFrontend(
  { context, service }: NonNullable<CaCommandContext['frontend']>,
  request: string,
): Promise<void> {
  const known = service.parameters[USERS_PARAMETER] ?? ''
  if ((await readRequests(known)).some(({ pem }) => pem === request)) return
  const users = `${known}\n${request}`.trimStart()
  await context.master.requestService(service.title, withParameters(service, { [USERS_PARAMETER]: users }))
}

export async function enrolCaUserCommand({
  address,
  user,
  frontend,
  show,
  waitOptions,
}: CaCommandContext): Promise<void> {
  const request = await user.request()
  const requestFile = `${user.file.replace(/\.pem$/, '')}.csr`
  if (frontend) await addUserToFrontend(frontend, request)
  else await writeAtomically(requestFile, request, { mode: 0o644 })
  await pollUntilDone(async () => {
    try {
      if (!(await user.isEnrolled())) await user.enrol(address)
      return undefined
    } catch (error) {
      if (errorCode(error) !== 'PENDING') throw error
      return { reason: describeError(error) + (frontend ? '' : ` Its file is ${requestFile}`) }
    }
  }, waitOptions)
  show({ userKey: user.file }, `You are a user of the CA at ${address.url}. Your key is in ${user.file}`)
}

/** Returns the frontend node that has published exactly this request, or null if none has. */
function publisherOf(csr: string, service: ServiceView | undefined): string | null {
  const [key] = Object.entries(service?.connection ?? {}).find(([, value]) => value.trim() === csr.trim()) ?? []
  return key?.replace(/-csr$/, '') ?? null
}

export async function listCaRequestsCommand({ address, user, realm, frontend, show }: CaCommandContext): Promise<void> {
  const { describeIdentity } = await import('#pki/x509/identity')
  const requests = await user.withCaClient(address, (ca) => ca.pending(realm))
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
    // Anyone can send a request, so its subject and names must not be able to add lines to the table.
    [
      id,
      JSON.stringify(subject),
      names.join(' ').replaceAll('\n', ' ') || '-',
      keySha256,
      publishedBy ?? 'nobody',
    ].slice(0, header.length),
  )
  show(pending, tableOrMessage(header, rows, 'No request waits.'))
}

export async function signCaRequestCommand(
  { address, user, realm, show }: CaCommandContext,
  id: string,
): Promise<void> {
  await user.withCaClient(address, (ca) => ca.sign(realm, id))
  show({ id }, `Request ${id} is signed.`)
}

export async function rejectCaRequestCommand(
  { address, user, realm, show }: CaCommandContext,
  id: string,
): Promise<void> {
  await user.withCaClient(address, (ca) => ca.reject(realm, id))
  show({ id }, `Request ${id} is rejected.`)
}

export async function revokeCertificateCommand(
  { address, user, realm, show }: CaCommandContext,
  certificate: string,
): Promise<void> {
  const which = /^\d+$/.test(certificate)
    ? { revoke_serial: certificate }
    : { revoke_crt_pem: readCertificates(await readUserFile(certificate, 64 * 1024), certificate)[0].toString() }
  await user.withCaClient(address, (ca) => ca.revoke(realm, which))
  show({ revoked: certificate }, `${certificate} is revoked, with every certificate of its key.`)
}
