import { readRequests } from '#pki/requests'
import { withPrefix } from '#profile/values'
import { UserError } from '#runtime/errors'
import type { TextMap } from '#types/common'
import type { Ports } from '#types/frontend'
import { normaliseHost } from './host-names.ts'
import { isTrue, readSha256 } from './sites.ts'

export interface ClusterParameters {
  domain: string
  publicIpv4: string | undefined
  ports: Ports
  kedifaSla: TextMap
  nodeSla: TextMap
  signsNodes: boolean
  userRequests: string
  tokenSha256: string | undefined
  warnings: string[]
}

const SUPPORTED =
  /^(domain|public-ipv4|port|plain_http_port|local-port|local-plain-http-port|automatic-internal-kedifa-caucase-csr|kedifa-caucase-user-csr|master-key-token-sha256|-sla-(1|kedifa)-.+)$/

function invalid(message: string, remedy: string): UserError {
  return new UserError({ code: 'BAD_PARAMETER', message, remedy })
}

function portIn(parameters: TextMap, key: string): number | null {
  const text = parameters[key]
  if (text === undefined) return null
  const port = /^\s*\d+\s*$/.test(text) ? Number(text) : 0
  if (port >= 1 && port <= 65535) return port
  throw invalid(`The parameter ${key} is ${JSON.stringify(text)}, which is no port.`, 'Give a number from 1 to 65535.')
}

export function readClusterParameters(parameters: TextMap, rootComputer: string): ClusterParameters {
  const domain = normaliseHost(parameters.domain?.trim() ?? '')
  if (!domain) {
    throw invalid(
      parameters.domain
        ? `The domain ${JSON.stringify(parameters.domain)} is no host name.`
        : 'The parameter domain is missing.',
      'Request the frontend with a domain, such as --param domain=example.org.',
    )
  }
  function slaOf(member: string): TextMap {
    const sla = withPrefix(parameters, `-sla-${member}-`)
    return Object.keys(sla).length > 0 ? sla : { computer_guid: rootComputer }
  }
  return {
    domain,
    publicIpv4: parameters['public-ipv4'],
    ports: {
      https: portIn(parameters, 'port') ?? 4443,
      http: portIn(parameters, 'plain_http_port') ?? 8080,
      localHttps: portIn(parameters, 'local-port'),
      localHttp: portIn(parameters, 'local-plain-http-port'),
    },
    kedifaSla: slaOf('kedifa'),
    nodeSla: slaOf('1'),
    signsNodes: isTrue(parameters['automatic-internal-kedifa-caucase-csr'] ?? 'true'),
    userRequests: readRequests(parameters['kedifa-caucase-user-csr'] ?? '')
      .map(({ pem }) => pem)
      .join(''),
    tokenSha256: readSha256(parameters['master-key-token-sha256']),
    warnings: Object.keys(parameters)
      .filter((key) => !SUPPORTED.test(key))
      .map((key) => `${key} is not supported, and has no effect`),
  }
}
