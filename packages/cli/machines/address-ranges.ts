import { isIP } from 'node:net'
import ipaddr from 'ipaddr.js'
import { UserError } from '#runtime/errors'
import { withoutBrackets } from '#runtime/formats/hosts'
import { MAX_PARTITIONS } from '#types/computer'

function badAddress(message: string): UserError {
  const remedy = 'Give addresses such as 192.0.2.10, or ranges such as 192.0.2.10-192.0.2.19.'
  return new UserError({ code: 'BAD_ADDRESS', message, remedy })
}

function bytesOf(text: string): Buffer {
  const address = withoutBrackets(text)
  if (!isIP(address) || address.includes('%')) throw badAddress(`${JSON.stringify(text)} is not an IP address.`)
  return Buffer.from(ipaddr.process(address).toByteArray())
}

function expandRange(text: string): string[] {
  const [first = '', last = first, ...excess] = text.split('-')
  const from = bytesOf(first)
  const to = bytesOf(last)
  const start = BigInt(`0x${from.toString('hex')}`)
  const count = BigInt(`0x${to.toString('hex')}`) - start + 1n
  if (excess.length > 0 || from.length !== to.length || count < 1 || count > MAX_PARTITIONS) {
    throw badAddress(`${JSON.stringify(text)} is not a rising range of up to ${MAX_PARTITIONS} addresses.`)
  }
  return Array.from({ length: Number(count) }, (_unused, index) => {
    const hex = (start + BigInt(index)).toString(16).padStart(2 * from.length, '0')
    return ipaddr.fromByteArray([...Buffer.from(hex, 'hex')]).toString()
  })
}

/**
 * Expands texts that hold addresses and ranges, with commas between them. Each address is spelled as "ip" prints it.
 */
export function expandAddresses(texts: readonly string[]): string[] {
  const addresses = new Set<string>()
  for (const range of texts.flatMap((text) => text.split(/[\s,]+/)).filter(Boolean)) {
    for (const address of expandRange(range)) {
      if (addresses.has(address)) throw badAddress(`${address} is given twice.`)
      addresses.add(address)
    }
    if (addresses.size > MAX_PARTITIONS) throw badAddress(`A computer can have ${MAX_PARTITIONS} partitions.`)
  }
  return [...addresses]
}
