import { isIP } from 'node:net'
import { readRequests } from '#pki/requests'
import { UserError } from '#runtime/errors'
import { withoutBrackets } from '#runtime/system/address'
import type { TextMap } from '#types/common'
import type { NodeSettings, PlanInput } from '#types/frontend'
import type { State } from '#types/service'
import { OWN_PORTS } from '../files.ts'
import { normaliseHost } from '../host-names.ts'
import { isLocal, isOwnPort } from '../local-addresses.ts'
import type { Ledger } from './ledger.ts'
import { CLUSTER_KEYS, readLegacyBundle } from './legacy-certificate.ts'
import { describeFlaws, Parameters, quoted } from './parameters.ts'

const MAX_NODES = 32
const NODE_TYPES = ['single-default', 'single-custom-personal', 'default', 'custom-personal'] as const
const MEBI = 2 ** 20
const SIZE_UNITS = ['', 'K', 'M', 'G', 'T']

export interface NodeWish {
  title: string
  release: string | undefined
  type: string
  state: State
  sla: TextMap
  /** The root's own parameters, and those for this node alone. */
  parameters: TextMap
  settings: NodeSettings
}

export interface Cluster {
  seed: string
  /** Of slapstack, whose rules for sites may change. */
  build: string
  domain: string
  publicIpv4: string
  /** Whether its partitions have loopback addresses, and it names no public one. */
  isLocal: boolean
  /** Those of a node that has none of its own. */
  settings: NodeSettings
  nodes: NodeWish[]
  kedifa: { release: string | undefined; sla: TextMap }
  signsNodes: boolean
  userRequests: string
  tokenSha256: string | undefined
  bundle: string | undefined
  /** The references of the sites that may have custom configuration and overlapping names, as `comparable` writes them. */
  authorised: Set<string>
  warnings: string[]
}

/** Upstream writes a reference with an underscore in front. */
export function comparable(reference: string): string {
  return reference.replace(/^_/, '').toUpperCase()
}

function readSize(parameters: Parameters, key: string, usual: number, least: number): number {
  const text = parameters.text(key)
  if (!text) return usual
  const [, count, unit = ''] = /^(\d{1,15}) ?([KMGT]?)(?:I?B)?$/.exec(text.toUpperCase()) ?? []
  const bytes = Number(count) * 1024 ** SIZE_UNITS.indexOf(unit)
  if (bytes >= least && Number.isSafeInteger(bytes)) return bytes
  parameters.wrong(key, `Give a size of at least ${least / MEBI}M, such as 512M or 8G.`)
  return usual
}

function readPorts(parameters: Parameters): NodeSettings['ports'] {
  const ports = {
    https: parameters.port('port', 4443),
    http: parameters.port('plain_http_port', 8080),
    localHttps: parameters.port('local-port', null),
    localHttp: parameters.port('local-plain-http-port', null),
  }
  const areLocalOnesEqual = ports.localHttp !== null && ports.localHttp === ports.localHttps
  if (ports.https === ports.http || areLocalOnesEqual || [ports.https, ports.http].some(isOwnPort)) {
    parameters.refuse(
      'Two ports are the same',
      `Give each its own, and none of ${Object.values(OWN_PORTS).join(', ')}.`,
    )
  }
  return ports
}

function readSettings(parameters: Parameters, rootAddress: string): NodeSettings {
  const extraAddresses = parameters.words('extra-addresses').map(withoutBrackets)
  if (extraAddresses.some((address) => !isIP(address) || /^[0.:]+$|%/.test(address)))
    parameters.wrong('extra-addresses', "Give single IPv4 or IPv6 addresses of the node's machine.")
  const http2 = [parameters.flag('enable-http2-by-default', true), !parameters.flag('global-disable-http2')]
  const http3 = [parameters.flag('enable-http3'), parameters.flag('enable-quic')]
  const http3Port = http3.includes(true) ? parameters.port('http3-port', 443) : null
  parameters.dismiss(/^http3-port$/, 'without enable-http3')
  return {
    ports: readPorts(parameters),
    extraAddresses,
    http2: !http2.includes(false),
    http3Port,
    connectTimeout: parameters.number('backend-connect-timeout', 5, [1, 600]),
    requestTimeout: parameters.number('request-timeout', 600, [1, 86_400]),
    ramCacheBytes: readSize(parameters, 'ram-cache-size', 1024 * MEBI, MEBI),
    diskCacheBytes: readSize(parameters, 'disk-cache-size', 8192 * MEBI, 16 * MEBI),
    allowsLocalBackends: parameters.flag('allow-local-backends', isLocal(rootAddress)),
  }
}

function readSla(parameters: Parameters, member: string, usual: TextMap): TextMap {
  const sla = parameters.withPrefix(`-sla-${member}-`)
  return Object.keys(sla).length > 0 ? sla : usual
}

function readNodes(parameters: Parameters, input: PlanInput): NodeWish[] {
  const usualType = input.type === 'custom-personal' ? input.type : 'default'
  const type = `single-${parameters.choice('-frontend-type', usualType, NODE_TYPES).replace('single-', '')}`
  const release = parameters.text('-frontend-software-release-url')
  const isPassedOn = ([key]: [string, string]): boolean => !key.startsWith('-') && key !== CLUSTER_KEYS.key
  const passedOn = Object.fromEntries(Object.entries(input.parameters).filter(isPassedOn))

  return Array.from({ length: parameters.number('-frontend-quantity', 1, [0, MAX_NODES]) }, (_node, index) => {
    const number = index + 1
    const title = `caddy-frontend-${number}`
    const own = parameters.withPrefix(`-frontend-config-${number}-`)
    // Only one node of a machine can have the ports on 127.0.0.1.
    const localPorts: TextMap = number === 1 ? {} : { 'local-port': '', 'local-plain-http-port': '' }
    const merged = new Parameters({ ...passedOn, ...localPorts, ...own })
    const settings = readSettings(merged, input.address)
    const isNew = ({ text }: { text: string }): boolean => !parameters.flaws.some((flaw) => flaw.text === text)
    for (const { text, remedy } of merged.flaws.filter(isNew)) parameters.refuse(`${title}: ${text}`, remedy)

    const alone = new Parameters(own)
    readSettings(alone, input.address)
    alone.finish()
    const isUnknown = (warning: string): boolean => !warning.startsWith('http3-port') || settings.http3Port === null
    parameters.warnings.push(...alone.warnings.filter(isUnknown).map((warning) => `${title}: ${warning}`))
    return {
      title,
      type,
      release: parameters.text(`-frontend-${number}-software-release-url`) || release || undefined,
      state: parameters.choice<State>(`-frontend-${number}-state`, 'started', ['started', 'stopped', 'destroyed']),
      sla: readSla(parameters, String(number), number === 1 ? { computer_guid: input.computer } : {}),
      parameters: { ...passedOn, ...own },
      settings,
    }
  })
}

function readDomain(parameters: Parameters): string {
  const text = parameters.text('domain')
  // There must be room for a site's generated label in front.
  const domain = normaliseHost(text)
  if (domain && domain.length <= 220) return domain
  const flaw = text ? `The domain ${quoted(text)} is no host name` : 'The parameter domain is missing'
  parameters.refuse(flaw, 'Request the frontend with a domain, such as --param domain=example.org.')
  return ''
}

/** A flaw fails the root, and its children go on as they were. */
export async function readCluster(input: PlanInput, ledger: Ledger): Promise<Cluster> {
  const parameters = new Parameters(input.parameters)
  const publicIpv4 = parameters.text('public-ipv4')
  if (publicIpv4 && isIP(publicIpv4) !== 4) parameters.wrong('public-ipv4', 'Give an IPv4 address.')
  const cluster = {
    seed: input.seed,
    build: input.build,
    domain: readDomain(parameters),
    publicIpv4,
    isLocal: isLocal(input.address) && !publicIpv4,
    settings: readSettings(parameters, input.address),
    nodes: readNodes(parameters, input),
    kedifa: {
      release: parameters.text('-kedifa-software-release-url') || undefined,
      sla: readSla(parameters, 'kedifa', { computer_guid: input.computer }),
    },
    signsNodes: parameters.flag('automatic-internal-kedifa-caucase-csr', true),
    userRequests: (await readRequests(parameters.text('kedifa-caucase-user-csr'))).map(({ pem }) => pem).join(''),
    tokenSha256: parameters.sha256('master-key-token-sha256'),
    bundle: await readLegacyBundle(parameters, CLUSTER_KEYS, ledger),
    // Upstream's later versions take a JSON list.
    authorised: new Set(
      parameters
        .text('-frontend-authorized-slave-string')
        .match(/[\w-]+/g)
        ?.map(comparable),
    ),
    warnings: parameters.warnings,
  }
  parameters.dismiss(/^-(sla|frontend|frontend-config)-\d+-/, 'since no such node or setting exists')
  parameters.finish()
  const { localHttps, localHttp } = cluster.nodes[0]?.settings.ports ?? {}
  if (isLocal(cluster.domain) && localHttps === null && localHttp === null) {
    parameters.warnings.push(`Names in ${cluster.domain} lead to 127.0.0.1: set local-port and local-plain-http-port`)
  }
  if (parameters.flaws.length === 0) return cluster
  throw new UserError({ code: 'BAD_PARAMETER', message: describeFlaws(parameters.flaws) })
}
