import { readdir, readFile, writeFile } from 'node:fs/promises'
import { errorCode, UserError } from '#runtime/errors'
import { unlessMissing } from '#runtime/system/files'
import { hasIpv6 } from './routes.ts'

export const IPV4_FORWARDING = '/proc/sys/net/ipv4/ip_forward'
const IPV6_DEVICES = '/proc/sys/net/ipv6/conf'

/** Maps the file of a kernel setting to its value. */
export type KernelSettings = Record<string, string>

async function read(file: string): Promise<string | undefined> {
  return (await unlessMissing(readFile(file, 'utf8')))?.trim()
}

/**
 * Returns the settings that must change for the machine to forward its partitions' packets, in the order of changing.
 * A machine that forwards IPv6 ignores its router's advertisements, and so loses its route, unless accept_ra is 2.
 */
export async function forwardingChanges(): Promise<{ file: string; from: string; to: string }[]> {
  const wanted = [{ file: IPV4_FORWARDING, from: '0', to: '1' }]
  const ipv6Forwarding = `${IPV6_DEVICES}/all/forwarding`
  if (hasIpv6() && (await read(ipv6Forwarding)) === '0') {
    const devices = (await readdir(IPV6_DEVICES)).filter((name) => !/^(all|lo|slap.*)$/.test(name))
    for (const device of devices) wanted.push({ file: `${IPV6_DEVICES}/${device}/accept_ra`, from: '1', to: '2' })
    wanted.push({ file: ipv6Forwarding, from: '0', to: '1' })
  }
  const present = await Promise.all(wanted.map(({ file }) => read(file)))
  return wanted.filter(({ from }, index) => present[index] === from)
}

/** Sets what can be set. The device that a setting belongs to may be gone. */
export async function writeSettings(settings: [file: string, value: string][]): Promise<void> {
  for (const [file, value] of settings) {
    await unlessMissing(writeFile(file, value)).catch((cause) => {
      const message = `The kernel's setting ${file} cannot be set to ${value} (${errorCode(cause)}).`
      throw new UserError({
        code: 'NETWORK_UNUSABLE',
        message,
        remedy: 'In a container, have its host set that.',
        cause,
      })
    })
  }
}
