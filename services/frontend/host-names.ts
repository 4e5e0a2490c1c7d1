import { domainToASCII } from 'node:url'

const LABEL = /^[a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9_])?$/
/** Most names, which can skip the slow conversion. Those with "xn--" or a numeric end cannot. */
const ALREADY_NORMAL = /^(?=.{1,63}$)([a-z0-9]+(-[a-z0-9]+)*\.)*[a-z]+$/

/** The one spelling of a host name: lower case, ASCII, no final dot. Undefined if it is no host name. */
export function normaliseHost(text: string): string | undefined {
  if (ALREADY_NORMAL.test(text)) return text
  // The conversion would cut at these, or decode them.
  if (/[\s/\\?#@:%]/.test(text)) return undefined
  const name = domainToASCII(text).replace(/\.$/, '')
  return name.length <= 253 && name.split('.').every((label) => LABEL.test(label)) ? name : undefined
}

/** A site's name may also be a wildcard. */
export function normaliseSiteName(text: string): string | undefined {
  if (!text.startsWith('*.')) return normaliseHost(text)
  const base = normaliseHost(text.slice(2))
  return base && `*.${base}`
}

/** The site names that a host matches, best first: itself, then wildcards with ever fewer labels. */
export function matchingNames(host: string): string[] {
  const labels = host.split('.')
  return [host, ...labels.slice(1).map((_label, index) => `*.${labels.slice(index + 1).join('.')}`)]
}

export function generatedName(reference: string, domain: string): string {
  return `${reference.toLowerCase().replace(/[-_]/g, '')}.${domain}`
}
