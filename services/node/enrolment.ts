import { hostname } from 'node:os'
import { MasterApi } from '#client/apis/master-api'
import { borrow } from '#client/transport/connection'
import { type Credential, credentialStanding, discardCredential, ensureCertificate } from '#pki/credential'
import { UserError } from '#runtime/errors'
import { decodeText, readUserFile } from '#runtime/formats/text'
import { exists } from '#runtime/system/files'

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
  if ((await credentialStanding(credential)) === 'unusable') return
  const master = new MasterApi(masterUrl, { ca: { file: caFile }, credential })
  if (await borrow(master, (client) => client.refusesCredential())) await discardCredential(credential)
}

/** Exchanges the token for the computer's certificate, unless the computer has a certificate already. */
export async function enrolIfNeeded(options: EnrolmentOptions, credential: Credential): Promise<void> {
  const { masterUrl, caFile, tokenFile, title = hostname() } = options
  if (tokenFile && (await exists(tokenFile))) await discardIfRevoked(options, credential)
  // Even an expired certificate is renewed in the background, and the services must not wait for that.
  else if (await exists(credential.certFile)) return
  if ((await credentialStanding(credential)) !== 'unusable') return
  if (!tokenFile) {
    throw new UserError({
      code: 'NOT_ENROLLED',
      message: `This node has no certificate in ${credential.certFile}.`,
      remedy: 'Get a token with "slapstack computer token", and name its file with --token-file.',
    })
  }
  const token = decodeText(await readUserFile(tokenFile, 1024), tokenFile).trim()
  await borrow(new MasterApi(masterUrl, { ca: { file: caFile } }), (master) =>
    ensureCertificate(credential, (csr) => master.enrol({ token, csr, kind: 'computer', title })),
  )
}
