import { KedifaClient } from '#client/apis/kedifa'
import { withClient } from '#client/transport/connection'
import { isUnreachable } from '#client/transport/refusals'
import { withParameters } from '#client/workflows/parameters'
import { pollUntilDone } from '#client/workflows/waiting'
import { readBundle } from '#pki/bundle/bundle'
import { MAX_UPLOAD_BYTES } from '#pki/bundle/refusals'
import type { KeyBundle } from '#pki/bundle/types'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { firstLine } from '#runtime/formats/text'
import { randomToken, sha256 } from '#runtime/secrets'
import { readUserFile } from '#runtime/system/user-file'
import { formatDate, SECOND, sleep } from '#runtime/time'
import { kedifaTlsOf, TokenFile, type UploadTarget, uploadBundle, uploadTargetOf } from '../credentials/key-upload.ts'
import { note } from '../terminal/output.ts'
import { ask } from '../terminal/prompt.ts'
import type { CommandContext } from './context.ts'

/** A standby has taken KeDiFa's place within this time. */
const FAILOVER_LIMIT_MS = 45 * SECOND

interface CertFlags {
  passphraseFile?: string
  tokenFile?: string
}

async function readSecret(path: string | undefined): Promise<string | undefined> {
  return path && firstLine(await readUserFile(path, 4096), path)
}

/**
 * Reads the key and the certificates locally, so that a passphrase stays on this machine and a wrong file costs no
 * token.
 */
async function readKeyFiles(paths: string[], { passphraseFile }: CertFlags): Promise<KeyBundle> {
  const files = await Promise.all(paths.map((path) => readUserFile(path, MAX_UPLOAD_BYTES)))
  try {
    return await readBundle({ files, passphrase: await readSecret(passphraseFile) }, Date.now())
  } catch (error) {
    if (!(error instanceof UserError) || errorCode(error) !== 'KEY_ENCRYPTED') throw error
    const passphrase = passphraseFile ? undefined : await ask('Passphrase: ', { hidden: true })
    if (passphrase) return readBundle({ files, passphrase }, Date.now())
    throw new UserError({ ...error, message: error.message, remedy: 'Give the passphrase with --passphrase-file.' })
  }
}

/** Says whether KeDiFa or its standby is down. A failover cannot mend a certificate that is not trusted. */
function isDown(error: unknown): boolean {
  if (errorCode(error) === 'NOT_REPLICATED') return true
  return isUnreachable(error) && !/CERT|SIGNATURE/.test(errorCode((error as Error).cause) ?? '')
}

/** Repeats the work while KeDiFa or its standby is down, for as long as a failover can take. */
async function acrossFailover<T>(work: () => Promise<T>): Promise<T> {
  const deadline = performance.now() + FAILOVER_LIMIT_MS
  for (let attempt = 1; ; attempt += 1) {
    try {
      return await work()
    } catch (error) {
      if (!isDown(error) || performance.now() > deadline) throw error
      if (attempt === 1) note(`Trying again for up to ${FAILOVER_LIMIT_MS / SECOND} s. ${describeError(error)}`)
      await sleep(SECOND / 2)
    }
  }
}

export async function uploadCertificateCommand(
  context: CommandContext<CertFlags>,
  title: string,
  ...paths: string[]
): Promise<void> {
  const { master, flags, clientFile, show } = context
  const readTarget = async (): Promise<UploadTarget> => uploadTargetOf(await master.service(title))
  const tokenFile = new TokenFile(clientFile, await readTarget())
  const bundle = await readKeyFiles(paths, flags)
  const token = (await readSecret(flags.tokenFile))?.trim()
  // A failover changes the published URLs, so each attempt reads them again.
  const status = await acrossFailover(async () => uploadBundle(await readTarget(), bundle.pem, tokenFile, token))
  for (const warning of status.warnings) note(`Warning: ${warning}`)
  show(
    { ...status, names: bundle.names, tokenFile: tokenFile.path },
    `KeDiFa has the certificate of ${title}, valid until ${formatDate(bundle.expiresAt)}. Its token is in ${tokenFile.path}`,
  )
}

/** Replaces the upload token. The new token is made locally, and only its hash goes through the master. */
export async function resetUploadTokenCommand(context: CommandContext, title: string): Promise<void> {
  const { master, clientFile, show, waitOptions } = context
  const service = await master.service(title)
  const target = uploadTargetOf(service)
  const tokenFile = new TokenFile(clientFile, target)
  const token = randomToken()
  await tokenFile.fillFrom(async () => {
    await master.requestService(title, withParameters(service, { [target.resetParameter]: sha256(token) }))
    return token
  })
  await withClient(new KedifaClient(target.url, await kedifaTlsOf(target)), (kedifa) =>
    pollUntilDone(async () => {
      return (await kedifa.accepts(target.id, token))
        ? undefined
        : { reason: 'Waiting for KeDiFa to take the new token.' }
    }, waitOptions),
  )
  show({ tokenFile: tokenFile.path }, `The old token of ${title} no longer works. The new one is in ${tokenFile.path}`)
}
