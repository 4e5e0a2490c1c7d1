import { spawn } from 'node:child_process'
import { createPrivateKey, createPublicKey, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { UserError } from '#runtime/errors'
import { computerAddress } from '#runtime/formats/subnets'
import { readOrCreate, writeAtomically } from '#runtime/system/atomic-write'
import type { NetworkConfig, Peer } from '#types/network'
import { TUNNEL_DEVICE } from './devices.ts'
import { FALLBACK_METRIC } from './routes.ts'
import { runIp, runTool, toolEnvironment, tryTool } from './tools.ts'

/** WireGuard adds this many bytes to a packet that it sends over IPv6, and 20 fewer over IPv4. */
const OVERHEAD = 80
/** This keeps the mapping of a NAT alive, and tells the peers soon after the computer's address has changed. */
const KEEPALIVE_SECONDS = 10
/** These bytes make a PKCS#8 document of a bare X25519 key, as in RFC 8410. */
const PKCS8_PREFIX = Buffer.from('302e020100300506032b656e04220420', 'hex')

export interface KeyPair {
  privateKey: string
  publicKey: string
}

/** The private key is made on the computer, and never leaves it. */
export async function ensureKeyPair(file: string): Promise<KeyPair> {
  const privateKey = (await readOrCreate(file, () => `${randomBytes(32).toString('base64')}\n`)).trim()
  const key = Buffer.concat([PKCS8_PREFIX, Buffer.from(privateKey, 'base64')])
  const { x = '' } = createPublicKey(createPrivateKey({ key, format: 'der', type: 'pkcs8' })).export({ format: 'jwk' })
  return { privateKey, publicKey: Buffer.from(x, 'base64url').toString('base64') }
}

/** Makes the device with the kernel's WireGuard. Returns false if the kernel has none. */
export async function createKernelDevice(): Promise<boolean> {
  return !(await tryTool(['ip', 'link', 'add', TUNNEL_DEVICE, 'type', 'wireguard'])).failure
}

/** wireguard-go goes into the background once its device exists. It outlives the agent, and ends with the device. */
export async function createUserspaceDevice(): Promise<void> {
  const child = spawn('wireguard-go', [TUNNEL_DEVICE], {
    cwd: '/',
    env: toolEnvironment(),
    stdio: 'ignore',
    detached: true,
  })
  const [status] = await once(child, 'exit').catch(() => [])
  if (status === 0) return
  throw new UserError({
    code: 'NO_WIREGUARD',
    message: 'This kernel has no WireGuard, and wireguard-go did not start.',
    remedy: `To see why, run "wireguard-go -f ${TUNNEL_DEVICE}". In a container, it needs /dev/net/tun.`,
  })
}

export interface LivePeer {
  /** This is where the peer's packets last came from, or else the endpoint that was configured. */
  endpoint: string | undefined
  hasShakenHands: boolean
}

/** Returns the device's peers by their keys, or undefined if there is no device. */
export async function readPeers(): Promise<Map<string, LivePeer> | undefined> {
  const { failure, output } = await tryTool(['wg', 'show', TUNNEL_DEVICE, 'dump'])
  if (failure) return undefined
  const rows = output.trim().split('\n').slice(1)
  return new Map(
    rows.map((row) => {
      const [key = '', , endpoint, , handshake] = row.split('\t')
      return [key, { endpoint: endpoint === '(none)' ? undefined : endpoint, hasShakenHands: handshake !== '0' }]
    }),
  )
}

/** A peer with no endpoint here keeps the one that WireGuard has. */
export type ConfiguredPeer = Pick<Peer, 'publicKey' | 'subnet'> & { endpoint: string | undefined }

/** Makes these the device's peers. The sessions of those that stay are not disturbed. */
export async function configurePeers(
  file: string,
  { privateKey }: KeyPair,
  port: number,
  peers: ConfiguredPeer[],
): Promise<void> {
  const sections = peers.map(({ publicKey, subnet, endpoint }) => [
    '[Peer]',
    `PublicKey = ${publicKey}`,
    `AllowedIPs = ${subnet}`,
    `PersistentKeepalive = ${KEEPALIVE_SECONDS}`,
    ...(endpoint ? [`Endpoint = ${endpoint}`] : []),
  ])
  const lines = ['[Interface]', `PrivateKey = ${privateKey}`, `ListenPort = ${port}`, ...sections.flat(), '']
  await writeAtomically(file, lines.join('\n'))
  await runTool(['wg', 'syncconf', TUNNEL_DEVICE, file])
}

/** A packet must fit the narrowest link of any computer, since all peers share one device. */
export function tunnelMtu(ownMtu: number, peers: readonly Peer[]): number {
  return Math.min(ownMtu, ...peers.map(({ mtu }) => mtu)) - OVERHEAD
}

export async function raiseDevice({ subnet, ownSubnet }: NetworkConfig, mtu: number): Promise<void> {
  const commands = [
    `route replace unreachable ${subnet} metric ${FALLBACK_METRIC}`,
    `address replace ${computerAddress(ownSubnet)}/16 dev ${TUNNEL_DEVICE}`,
    `link set ${TUNNEL_DEVICE} mtu ${mtu} up`,
  ]
  await runIp(['-batch', '-'], commands.join('\n'))
}

export async function removeDevice(subnet: string | undefined): Promise<void> {
  await tryTool(['ip', 'link', 'delete', TUNNEL_DEVICE])
  if (subnet) await tryTool(['ip', 'route', 'delete', 'unreachable', subnet, 'metric', `${FALLBACK_METRIC}`])
}
