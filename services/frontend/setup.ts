import { createSelfSignedCertificate } from '#pki/certificates'
import { standingRequest } from '#pki/credential'
import type { Subject } from '#pki/identity'
import { generateKey } from '#pki/keys'
import { httpsUrl } from '#runtime/address'
import { ensureDirectory, readOrCreate, writeJson } from '#runtime/files'
import { randomToken } from '#runtime/secrets'
import { DAY } from '#runtime/time'
import type { FrontendNodeSetup } from '#types/frontend'
import { caddyConfig } from './caddy.ts'
import { nodeFiles } from './files.ts'

async function ensureSelfSigned(
  { keyFile, certFile }: { keyFile: string; certFile: string },
  holder: Subject,
): Promise<void> {
  const key = await readOrCreate(keyFile, generateKey)
  await readOrCreate(certFile, () =>
    createSelfSignedCertificate(key, holder, { now: Date.now(), lifetimeMs: 3650 * DAY }),
  )
}

export interface SetupResult {
  /** The request by which KeDiFa's CA will know the node. */
  csr: string
  config: string
  url: string
}

/** Makes a node's keys and Caddy's configuration. */
export async function setUpNode(directory: string, setup: FrontendNodeSetup): Promise<SetupResult> {
  const files = nodeFiles(directory)
  await ensureDirectory(directory)
  await ensureSelfSigned(files.router, { name: 'slapstack router', hosts: [setup.address] })
  await ensureSelfSigned(files.fallback, { name: 'No certificate was uploaded for this site', hosts: ['invalid'] })
  await writeJson(files.caddyConfig, caddyConfig(setup, await readOrCreate(files.secret, randomToken)))
  const member = { ...files.member, holder: { name: setup.guid } }
  return {
    csr: await standingRequest(member, member.requestFile),
    config: files.caddyConfig,
    url: httpsUrl({ host: setup.address, port: setup.ports.https }),
  }
}
