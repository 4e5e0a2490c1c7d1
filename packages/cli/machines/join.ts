import { hostname } from 'node:os'
import { quote } from 'shlex'
import { AgentClient } from '#client/apis/agent'
import { MasterConnection } from '#client/apis/master-connection'
import { withClient } from '#client/transport/connection'
import { pinnedAuthorities } from '#client/transport/pinning'
import { isCredentialRefused } from '#client/transport/refusals'
import { generateKey } from '#pki/keys'
import { createRequest } from '#pki/requests'
import { UserError } from '#runtime/errors'
import { builtinReleases } from '#runtime/installation'
import { createLogger } from '#runtime/log'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { exists } from '#runtime/system/files'
import { runService } from '#runtime/system/service'
import { ensureAddresses } from '#services/node/network/addresses'
import { findFirewallProblems } from '#services/node/network/firewall'
import { PrivateNetwork } from '#services/node/network/private-network'
import { discardWireguardKey } from '#services/node/network/state'
import { NodeLayout, requirePlainPath } from '#services/node/state/layout'
import { lockNode } from '#services/node/state/lock'
import { DEFAULT_WIREGUARD_PORT } from '#types/network'
import { installRuntimePrograms } from '../../../scripts/system-packages.js'
import { note, print } from '../terminal/output.ts'
import { computerOf, hasPrivateNetwork, type JoinSettings, joinedCaFile, joinSettingsIn, runNode } from './node.ts'
import { planAddresses } from './own-addresses.ts'
import { describeFirewall, prepareMachine } from './private-network.ts'
import { hasSystemd, installUnits, requireSystemd } from './systemd.ts'

export interface NetworkOptions {
  wireguardPort?: number
  publicAddress?: string
  openPort?: string[]
}

export interface JoinOptions extends Partial<Omit<JoinSettings, 'masterUrl' | 'network'>>, NetworkOptions {
  dir: string
  title?: string
  systemd?: boolean
  foreground?: boolean
  /** The agent calls the master at these URLs, if they are not those that it joins at. */
  laterMasterUrl?: string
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
  await discardWireguardKey(layout)
  await writeAtomically(layout.computerCredential.keyFile, key)
  await writeAtomically(layout.computerCredential.certFile, certificate)
}

async function enrolAndStore(details: EnrolmentDetails, settings: JoinSettings, options: JoinOptions): Promise<void> {
  const { dir, title = hostname() } = options
  const layout = new NodeLayout(dir)
  if (!(await isEnrolled(layout, details))) await enrol(layout, details, title)
  await writeAtomically(joinedCaFile(dir), details.authorities, { mode: 0o644 })
  await joinSettingsIn(dir).write(settings)
}

async function joinWithOwnAddresses(details: EnrolmentDetails, options: JoinOptions): Promise<void> {
  const { masterUrl } = details
  if (options.wireguardPort ?? options.publicAddress ?? options.openPort) {
    const message =
      '--wireguard-port, --public-address and --open-port are for a private network, and this cluster has none.'
    throw new UserError({ code: 'NO_NETWORK', message, remedy: 'Leave them out, or run "slapstack network create".' })
  }
  const { capability, singleUser, ...requested } = { ...(await joinSettingsIn(options.dir).read()), ...options }
  installRuntimePrograms()
  const addressing = await planAddresses(masterUrl, requested)
  const { address } = addressing
  if (addressing.interface) await ensureAddresses(address, addressing.interface)
  await enrolAndStore(details, { masterUrl, capability, singleUser, ...addressing }, options)
  const partitions =
    address.length > 1
      ? `${address.length} partitions, from ${address[0]} to ${address.at(-1)}.`
      : `one partition, at ${address[0]}. For more, run this again with --address FIRST-LAST.`
  print(`This machine is ${await computerOf(new NodeLayout(options.dir))}, with ${partitions}`)
}

async function joinPrivateNetwork(details: EnrolmentDetails, subnet: string, options: JoinOptions): Promise<void> {
  if (options.address ?? options.interface ?? options.singleUser) throw hasPrivateNetwork()
  const layout = new NodeLayout(options.dir)
  const stored = await joinSettingsIn(options.dir).read()
  const settings = {
    port: options.wireguardPort ?? stored?.network?.port ?? DEFAULT_WIREGUARD_PORT,
    publicAddress: options.publicAddress ?? stored?.network?.publicAddress,
    openPorts: options.openPort ?? stored?.network?.openPorts ?? [],
  }
  const { capability = stored?.capability, laterMasterUrl: masterUrl = details.masterUrl } = options
  await prepareMachine(layout, subnet, settings)
  await enrolAndStore(details, { masterUrl, capability, address: [], network: settings }, options)
  const computer = await computerOf(layout)
  const tls = { ca: { pem: details.authorities }, credential: layout.computerCredential }
  const { ownSubnet } = await withClient(new AgentClient(details.masterUrl, tls), (master) =>
    PrivateNetwork.open(
      { layout, master, masterUrl, computer, settings, log: createLogger('node') },
      { isJoining: true },
    ),
  )
  print(`This machine is ${computer}, and its partitions get addresses in ${ownSubnet}.`)
  for (const line of await describeFirewall(settings, masterUrl)) print(line)
  for (const { found, remedy } of await findFirewallProblems(settings, masterUrl)) note(`Warning: ${found} ${remedy}`)
}

/**
 * Sets up the network, enrols the node and stores its settings. The checks come before the token is spent. If the node
 * is enrolled already, the token is not used and only the settings change. Returns whether the network is a private one.
 */
async function configureNode(masterUrl: string, token: string, options: JoinOptions): Promise<boolean> {
  const details = { masterUrl, token, authorities: await pinnedAuthorities(masterUrl, token) }
  const anonymous = new AgentClient(masterUrl, { ca: { pem: details.authorities } })
  const subnet = await withClient(anonymous, (master) => master.privateSubnet())
  await (subnet ? joinPrivateNetwork(details, subnet, options) : joinWithOwnAddresses(details, options))
  return subnet !== undefined
}

export async function joinMaster(masterUrl: string, token: string, options: JoinOptions): Promise<void> {
  const { dir, systemd, foreground } = options
  requirePlainPath(dir)
  if (systemd) await requireSystemd()
  await ensureDirectory(dir)
  const unlock = lockNode(new NodeLayout(dir))
  const isPrivate = await configureNode(masterUrl, token.trim(), options).finally(unlock)
  if (systemd || (isPrivate && !foreground && (await hasSystemd()))) return installUnits({ dir })
  await runService(async () => {
    const node = await runNode({ dir })
    print(
      `Ready. Ctrl-C stops the agent, and leaves its services running. "slapstack node --dir ${quote(dir)}" resumes it.`,
    )
    return node
  })
}
