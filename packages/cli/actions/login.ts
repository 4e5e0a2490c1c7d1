import { dirname } from 'node:path'
import { MasterConnection } from '#client/apis/master-connection'
import { withClient } from '#client/transport/connection'
import { pinnedAuthorities } from '#client/transport/pinning'
import { generateKey } from '#pki/keys'
import { createRequest } from '#pki/requests'
import { UserError } from '#runtime/errors'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { exists } from '#runtime/system/files'
import { connectToMaster, formatClientFile, personalClientFile } from '../credentials/client-file.ts'
import { print, printJson } from '../terminal/output.ts'

export interface LoginOptions {
  masterUrl: string
  token: string
  cfg?: string
  json?: boolean
}

/** Trades an enrolment token for a certificate, and writes a client file. The key is made here and stays here. */
export async function loginToMaster({
  masterUrl,
  token,
  cfg = personalClientFile(),
  ...options
}: LoginOptions): Promise<void> {
  const base = cfg.replace(/\.cfg$/, '')
  const settings = { masterUrl, keyFile: `${base}.key`, certFile: `${base}.crt`, caFile: `${base}-ca.crt` }
  for (const file of [cfg, settings.keyFile]) {
    if (!(await exists(file))) continue
    throw new UserError({
      code: 'FILE_EXISTS',
      message: `${file} exists. The token was not used.`,
      remedy: 'Move it away, or name another client file with --cfg.',
    })
  }
  const pem = await pinnedAuthorities(masterUrl, token)
  // The CA file is written first, so that an unusable folder does not cost the token.
  await ensureDirectory(dirname(cfg))
  await writeAtomically(settings.caFile, pem)

  const key = await generateKey()
  const csr = await createRequest(key, { name: 'user' })
  const anonymous = new MasterConnection(masterUrl, { ca: { file: settings.caFile } })
  const certificate = await withClient(anonymous, (master) => master.enrol({ token, csr, kind: 'user' }))
  await writeAtomically(settings.keyFile, key)
  await writeAtomically(settings.certFile, certificate)
  await writeAtomically(cfg, formatClientFile(settings))

  const me = await withClient(connectToMaster(settings), (master) => master.me())
  if (options.json) printJson({ ...me, cfg })
  else print(`You are ${me.name}. Your client file is ${cfg}.`)
}
