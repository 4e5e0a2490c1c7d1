import { X509Certificate } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { hostname } from 'node:os'
import { quote } from 'shlex'
import { MasterConnection } from '#client/apis/master-connection'
import { withClient } from '#client/transport/connection'
import { pinnedAuthorities } from '#client/transport/pinning'
import { isCredentialRefused } from '#client/transport/refusals'
import { generateKey } from '#pki/keys'
import { createRequest } from '#pki/requests'
import { commonName } from '#runtime/http/tls'
import { builtinReleases } from '#runtime/installation'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { exists } from '#runtime/system/files'
import { runService } from '#runtime/system/service'
import { ensureAddresses } from '#services/node/sandbox/addresses'
import { NodeLayout, requirePlainPath } from '#services/node/state/layout'
import { lockNode } from '#services/node/state/lock'
import { installRuntimePrograms } from '../../../scripts/system-packages.js'
import { print } from '../terminal/output.ts'
import { planAddresses } from './network.ts'
import { type JoinSettings, joinedCaFile, joinSettingsIn, runNode } from './node.ts'
import { installUnits, requireSystemd } from './systemd.ts'

export interface JoinOptions extends Partial<Omit<JoinSettings, 'masterUrl'>> {
  dir: string
  title?: string
  systemd?: boolean
}

interface EnrolmentDetails {
  masterUrl: string
  token: string
  authorities: string
}

async function isEnrolled(layout: NodeLayout, { masterUrl, authorities }: EnrolmentDetails): Promise<boolean> {
  const credential = layout.computerCredential
  if (!(await exists(credential.certFile))) return false
  return withClient(new MasterConnection(masterUrl, { ca: { pem: authorities }, credential }), (master) =>
    master.me().then(
      () => true,
      (error) => (isCredentialRefused(error) ? false : Promise.reject(error)),
    ),
  )
}

/**
 * Trades the token for a certificate. An old credential in the folder stays until the master has issued the new one.
 */
async function enrol(
  layout: NodeLayout,
  { masterUrl, token, authorities }: EnrolmentDetails,
  title: string,
): Promise<void> {
  const key = await generateKey()
  const csr = await createRequest(key, { name: 'computer' })
  const certificate = await withClient(new MasterConnection(masterUrl, { ca: { pem: authorities } }), (master) =>
    master.enrol({ token, csr, kind: 'computer', title, releases: builtinReleases() }),
  )
  await writeAtomically(layout.computerCredential.keyFile, key)
  await writeAtomically(layout.computerCredential.certFile, certificate)
}

/**
 * Sets up the addresses, enrols the node and stores its settings. The checks come before the token is spent. If the
 * node is enrolled already, the token is not used and only the settings change.
 */
async function configureNode(masterUrl: string, token: string, options: JoinOptions): Promise<JoinSettings> {
  const { dir, title = hostname() } = options
  const layout = new NodeLayout(dir)
  const details = { masterUrl, token, authorities: await pinnedAuthorities(masterUrl, token) }
  const file = joinSettingsIn(dir)
  const { capability, singleUser, ...requested } = { ...(await file.read()), ...options }
  installRuntimePrograms()
  const addressing = await planAddresses(masterUrl, requested)
  if (addressing.interface) await ensureAddresses(addressing.address, addressing.interface)
  const settings = { masterUrl, capability, singleUser, ...addressing }
  if (!(await isEnrolled(layout, details))) await enrol(layout, details, title)
  await writeAtomically(joinedCaFile(dir), details.authorities, { mode: 0o644 })
  await file.write(settings)
  return settings
}

function describeAddresses({ address }: JoinSettings): string {
  if (address.length > 1) return `${address.length} partitions, from ${address[0]} to ${address.at(-1)}.`
  return `one partition, at ${address[0]}. For more, run this again with --address FIRST-LAST.`
}

export async function joinMaster(masterUrl: string, token: string, options: JoinOptions): Promise<void> {
  const { dir, systemd } = options
  const layout = new NodeLayout(dir)
  requirePlainPath(dir)
  if (systemd) await requireSystemd()
  await ensureDirectory(dir)
  const unlock = lockNode(layout)
  const settings = await configureNode(masterUrl, token.trim(), options).finally(unlock)
  const computer = commonName(new X509Certificate(await readFile(layout.computerCredential.certFile)))
  print(`This machine is ${computer}, with ${describeAddresses(settings)}`)
  if (systemd) return installUnits({ dir })
  await runService(async () => {
    const node = await runNode({ dir })
    print(
      `Ready. Ctrl-C stops the agent, and leaves its services running. "slapstack node --dir ${quote(dir)}" resumes it.`,
    )
    return node
  })
}
