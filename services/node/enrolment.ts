import { hostname } from 'node:os'
import { MasterConnection } from '#client/apis/master-connection'
import { withClient } from '#client/transport/connection'
import { type Credential, credentialStatus, discardCredential, ensureCertificate } from '#pki/credential'
import { UserError } from '#runtime/errors'
import { decodeText } from '#runtime/formats/text'
import { exists } from '#runtime/system/files'
import { readUserFile } from '#runtime/system/user-file'

export interface MasterAddress {
  masterUrl: string
  caFile: string
}

export interface EnrolmentOptions extends MasterAddress {
  tokenFile?: string
  title?: string
}

/** Deletes a key that the master refuses. A revoked key may be in other hands, so it is never certified again. */
export async function discardIfRevoked({ masterUrl, caFile }: MasterAddress, credential: Credential): Promise<void> {
  if ((await credentialStatus(credential)) === 'unusable') return
  const master = new MasterConnection(masterUrl, { ca: { file: caFile }, credential })
  if (await withClient(master, (client) => client.refusesCredential())) await discardCredential(credential)
}

/** Exchanges the token for the computer's certificate, unless it has one already. Returns whether it did that. */
export async function enrolIfNeeded(options: EnrolmentOptions, credential: Credential): Promise<boolean> {
  const { masterUrl, caFile, tokenFile, title = hostname() } = options
  if (tokenFile && (await exists(tokenFile))) await discardIfRevoked(options, credential)
  // Even an expired certificate is renewed in the background, and the services must not wait for that.
  else if (await exists(credential.certFile)) return false
  if ((await credentialStatus(credential)) !== 'unusable') return false
  if (!tokenFile) {
    throw new UserError({
      code: 'NOT_ENROLLED',
      message: `This node has no certificate in ${credential.certFile}.`,
      remedy: 'Get a token with "slapstack computer token", and name its file with --token-file.',
    })
  }
  const token = decodeText(await readUserFile(tokenFile, 1024), tokenFile).trim()
  await withClient(new MasterConnection(masterUrl, { ca: { file: caFile } }), (master) =>
    ensureCertificate(credential, (csr) => master.enrol({ token, csr, kind: 'computer', title })),
  )
  return true
}
