import { rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { pinnedTrust } from '#client/apis/ca'
import { KedifaClient } from '#client/apis/kedifa'
import { type ClientTls, withClient } from '#client/transport/connection'
import { UserError } from '#runtime/errors'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { readIfExists } from '#runtime/system/files'
import type { CertificateStatus } from '#types/kedifa'
import type { ServiceView } from '#types/service'

/** Where the certificate of a site goes, or the one of a frontend for all its sites. */
export interface UploadTarget {
  title: string
  url: string
  id: string
  caUrl: string
  caFingerprints: string[]
  /** The parameter that replaces the token. */
  resetParameter: string
}

export function uploadTargetOf({ title, connection, shared }: ServiceView): UploadTarget {
  const prefix = shared ? '' : 'master-'
  const url = URL.parse(connection[`${prefix}key-upload-url`] ?? '')
  const [, id] = /^\/([a-z0-9]{32})$/.exec(url?.pathname ?? '') ?? []
  const { 'kedifa-caucase-url': caUrl, 'kedifa-ca-sha256': fingerprints } = connection
  if (url && id && caUrl && fingerprints) {
    const resetParameter = `${prefix}key-token-sha256`
    return { title, url: url.origin, id, caUrl, caFingerprints: fingerprints.split(' '), resetParameter }
  }
  throw new UserError({
    code: 'NO_UPLOAD_URL',
    message: `${JSON.stringify(title)} has published no ${prefix}key-upload-url.`,
    remedy: 'Name a site or a frontend that is ready: "slapstack info" shows what it waits for.',
  })
}

export function trustOf({ caUrl, caFingerprints }: UploadTarget): Promise<ClientTls> {
  return pinnedTrust(caUrl, caFingerprints)
}

/** The tokens lie beside the client file, one to a file that only its owner can read. */
export class TokenFile {
  readonly path: string

  constructor(clientFile: string, { id }: UploadTarget) {
    this.path = join(dirname(clientFile), 'upload-tokens', id)
  }

  async read(): Promise<string | undefined> {
    return (await readIfExists(this.path))?.trim() || undefined
  }

  async write(token: string): Promise<void> {
    await ensureDirectory(dirname(this.path))
    await writeAtomically(this.path, `${token}\n`)
  }

  /** A token is handed out once, so the place for it is tried before it is asked for. */
  async fillFrom(generate: () => Promise<string>): Promise<string> {
    await ensureDirectory(dirname(this.path))
    const trial = `${this.path}.${process.pid}`
    await writeAtomically(trial, '\n')
    await rm(trial)
    const token = await generate()
    await this.write(token)
    return token
  }
}

/** A `given` token is kept once it has worked. */
export async function uploadBundle(
  target: UploadTarget,
  bundle: string,
  tokenFile: TokenFile,
  given?: string,
): Promise<CertificateStatus> {
  const { id } = target
  return withClient(new KedifaClient(target.url, await trustOf(target)), async (kedifa) => {
    const token = given ?? (await tokenFile.read()) ?? (await tokenFile.fillFrom(() => kedifa.generateToken(id)))
    const status = await kedifa.upload(id, token, bundle)
    if (given) await tokenFile.write(given)
    return status
  })
}
