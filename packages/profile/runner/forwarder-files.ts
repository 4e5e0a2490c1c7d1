import { isIP } from 'node:net'
import { quote } from 'shlex'
import { UserError } from '#runtime/errors'
import { withoutBrackets } from '#runtime/formats/hosts'
import { sha256 } from '#runtime/secrets'
import type { Endpoint, Forward } from '#types/link'

export const CONFIG_FILE = 'haproxy.cfg'
export const MASTER_SOCKET = 'master.sock'
const BACKEND = 'members'
const HTTPS_PORT = '443'
/**
 * This closes a connection whose machine has acknowledged no data and no keep-alive for so long. It stands on each
 * server's line, because HAProxy 2.6 silently ignores it in "default-server".
 */
const USER_TIMEOUT = 'tcp-ut 8s'

const NOT_INSTALLED =
  'A link needs HAProxy, which is not installed on this computer. Run "slapstack setup" there, or install the package haproxy.'

interface Standby {
  guid: string
  address: string
  memberPort: string
}

/** Where a forwarder listens, and what it trusts. */
export interface ForwarderSettings {
  address: string
  /** The PEM text of the cluster's CAs. It is empty if there is no standby to check. */
  authorities: string
}

/** These values become HAProxy's syntax, so anything but an IP address is refused. */
function requireAddress(address: string): string {
  if (isIP(address) && !address.includes('%')) return address
  throw new UserError({
    code: 'BAD_ADDRESS',
    message: `A link leads to ${JSON.stringify(address)}, which is no IP address.`,
    remedy: 'Link to a URL that has the address of an instance.',
  })
}

/** Reads each `https://GUID@ADDRESS:PORT`. Another service has published them, so one that is malformed is left out. */
function standbysOf({ standbys }: Endpoint): Standby[] {
  const found = new Map<string, Standby>()
  for (const text of standbys) {
    const { username: guid = '', hostname = '', port } = URL.parse(text) ?? {}
    const address = withoutBrackets(hostname)
    if (/^SOFTINST-\d+$/.test(guid) && isIP(address)) found.set(guid, { guid, address, memberPort: port || HTTPS_PORT })
  }
  return [...found.values()]
}

/**
 * HAProxy starts each server as up, which would send connections to a standby until its first check has failed. Before
 * version 3.1, only a file of server states can make a server start as down. The columns are those of the command
 * "show servers state". The first after the address is the state, and 0 means down.
 */
function serverStates(endpoint: Endpoint): string {
  const rows = standbysOf(endpoint).map(
    ({ guid, address }, index) =>
      `3 ${BACKEND} ${index + 2} ${guid} ${address} 0 0 1 1 0 8 2 0 6 0 0 0 - ${endpoint.port} -`,
  )
  return ['1', ...rows, ''].join('\n')
}

/** The endpoint has no check, because MariaDB blocks a host that keeps connecting without logging in. */
function serverLines(endpoint: Endpoint, caFile: string): string[] {
  const standbyLines = standbysOf(endpoint).map(({ guid, address, memberPort }) =>
    [
      `  server ${guid} ${address}:${endpoint.port} ${USER_TIMEOUT}`,
      `check port ${memberPort} inter 1s rise 1 fall 3`,
      `check-ssl verify required ca-file ${caFile} verifyhost ${guid}`,
      'on-marked-up shutdown-backup-sessions on-marked-down shutdown-sessions',
    ].join(' '),
  )
  return [
    `  server endpoint ${requireAddress(endpoint.address)}:${endpoint.port} ${USER_TIMEOUT} backup`,
    ...standbyLines,
  ]
}

/**
 * Returns the contents of a forwarder's files by name, with the configuration last. The other files are named after
 * their contents, so replacing the configuration changes everything at once.
 */
export function forwarderFiles({ port, endpoint }: Forward, settings: ForwarderSettings): Map<string, string> {
  const { address, authorities } = settings
  const states = endpoint ? serverStates(endpoint) : '1\n'
  const stateFile = `states-${sha256(states).slice(0, 16)}`
  const caFile = `ca-${sha256(authorities).slice(0, 16)}.crt`
  const config = `global
  nbthread 1
  maxconn 2000
  no strict-limits
  server-state-file ${stateFile}
  # On HAProxy 2.4, a reload needs this socket to hand over the listener.
  stats socket unix@worker.sock mode 600 level user expose-fd listeners

# A database connection may be idle for ever, so there is no idle time-out. HAProxy warns of that when it starts.
defaults
  mode tcp
  timeout connect 3s
  timeout check 2s

frontend link
  bind ${requireAddress(address)}:${port}
  default_backend ${BACKEND}

backend ${BACKEND}
  load-server-state-from-file global
  balance first
  option redispatch 1
  option httpchk
  http-check send meth GET uri /v1/active
  http-check expect status 200
  option srvtcpka
  srvtcpka-idle 2s
  srvtcpka-intvl 1s
${(endpoint ? serverLines(endpoint, caFile) : []).join('\n')}
`
  return new Map([
    [stateFile, states],
    [caFile, authorities],
    [CONFIG_FILE, config],
  ])
}

/**
 * Returns the script that runs a forwarder in its folder. The script changes with the endpoint, so the agent then
 * restarts the forwarder, which closes all connections to the deposed member. The socket's path is relative, because it
 * may have only 107 bytes.
 */
export function forwarderScript({ endpoint }: Forward, folder: string): string {
  return `#!/bin/sh
# ${sha256(JSON.stringify([endpoint?.guid, endpoint?.address, endpoint?.port]))}
PATH=$PATH:/usr/local/sbin:/usr/sbin
command -v haproxy >/dev/null || { echo ${quote(NOT_INSTALLED)} >&2; exit 1; }
cd ${quote(folder)} || exit
exec haproxy -W -S unix@${MASTER_SOCKET},mode,600 -f ${CONFIG_FILE}
`
}
