import { withoutBrackets } from '#runtime/formats/hosts'
import { isLoopback } from '#runtime/system/address'
import { runTool, tryTool } from './tools.ts'

const SSH_PORT = '22'
const SSH_SERVERS = ['sshd', 'dropbear']

export interface Listener {
  protocol: string
  port: string
  program: string
}

/** Reads the output of "ss", and returns the ports that another machine could reach. */
export function parseListeners(text: string): Listener[] {
  return text.split('\n').flatMap((line) => {
    const [protocol = '', , , , local = ''] = line.trim().split(/\s+/)
    const [, address = '', port] = /^(.*):(\d+)$/.exec(local) ?? []
    // The address may be written as 127.0.0.53%lo or as [::ffff:127.0.0.1].
    const host = withoutBrackets(address.replace(/%.*/, '')).replace(/^::ffff:/, '')
    return port && !isLoopback(host) ? { protocol, port, program: /\("([^"]+)"/.exec(line)?.[1] ?? '' } : []
  })
}

export async function findListeners(): Promise<Listener[]> {
  return parseListeners(
    await runTool(['ss', '--no-header', '--listening', '--numeric', '--tcp', '--udp', '--processes']),
  )
}

/**
 * Returns every port on which the operator may log in. The configuration of sshd counts too, because systemd may listen
 * in its place, and because a new port must be open as soon as sshd uses it.
 */
export async function findSshPorts(): Promise<string[]> {
  const listening = (await findListeners()).filter(({ program }) => SSH_SERVERS.includes(program))
  const sources = 'sshd -T; systemctl show --property=Listen ssh.socket sshd.socket'
  const { output } = await tryTool(['sh', '-c', sources])
  const configured = [...output.matchAll(/^(?:port |listenaddress .*:|Listen=.*:)(\d+)(?: |$)/gm)].map(
    ([, port = '']) => port,
  )
  return [...new Set([SSH_PORT, ...listening.map(({ port }) => port), ...configured])].sort()
}
