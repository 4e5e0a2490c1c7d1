import type { TextMap } from '#types/common'
import type { Site } from '#types/frontend'
import { generatedName, normaliseSiteName } from './host-names.ts'

export interface Verdict {
  reference: string
  /** Undefined if the site is rejected. */
  site: Omit<Site, 'keyId'> | undefined
  tokenSha256?: string
  errors: string[]
  warnings: string[]
}

const MASTER_KEYS = ['slave_reference', 'slave_title', 'slap_software_type']
const SUPPORTED = [
  'url',
  'https-url',
  'custom_domain',
  'domain',
  'server-alias',
  'https-only',
  'ssl-proxy-verify',
  'type',
  'key-token-sha256',
]

/** Also as sha256sum prints it. */
export function readSha256(text = ''): string | undefined {
  return /^\s*([0-9a-f]{64})(\s|$)/i.exec(text)?.[1]?.toLowerCase()
}

export function isTrue(text: string): boolean {
  return /^(y|yes|1|true)$/i.test(text)
}

function backendUrl(text: string): string | undefined {
  const url = URL.parse(text)
  if (!url || !['http:', 'https:'].includes(url.protocol) || url.username || url.password || url.search)
    return undefined
  // Caddy would read braces in a host as a placeholder.
  return /^[\w.:[\]-]+$/.test(url.host) ? url.origin + url.pathname : undefined
}

/** Judges one site against the names that older sites hold. */
class Review {
  readonly errors: string[] = []
  private readonly reference: string

  constructor(
    private readonly parameters: TextMap,
    private readonly domain: string,
    private readonly taken: ReadonlySet<string>,
  ) {
    this.reference = parameters.slave_reference ?? ''
  }

  verdict(): Verdict {
    const { reference, errors } = this
    const type = this.value('type')
    if (type && type !== 'default') errors.push(`type:${type} is not supported`)
    const url = this.backend('url')
    const site = {
      reference,
      names: this.names(),
      url,
      httpsUrl: this.backend('https-url') ?? url,
      httpsOnly: isTrue(this.value('https-only') || 'true'),
      verifyBackend: isTrue(this.value('ssl-proxy-verify')),
    }
    const warnings = Object.keys(this.parameters)
      .filter((key) => !SUPPORTED.includes(key) && !MASTER_KEYS.includes(key))
      .map((key) => `${key} is not supported, and has no effect`)
    const hash = this.value('key-token-sha256')
    const tokenSha256 = readSha256(hash)
    if (hash && !tokenSha256) errors.push('key-token-sha256 is not 64 hexadecimal digits')
    return { reference, tokenSha256, site: errors.length === 0 ? site : undefined, errors, warnings }
  }

  private value(key: string): string {
    return this.parameters[key]?.trim() ?? ''
  }

  private backend(key: string): string | null {
    const text = this.value(key)
    const url = backendUrl(text)
    if (text && !url) this.errors.push(`slave ${key} '${text}' invalid`)
    return url ?? null
  }

  private names(): string[] {
    const custom = this.value('custom_domain') || this.value('domain')
    const first = custom ? this.claim(custom, 'custom_domain', 'invalid') : generatedName(this.reference, this.domain)
    const aliases = this.value('server-alias').split(/\s+/).filter(Boolean)
    const names = [first, ...aliases.map((alias) => this.claim(alias, 'server-alias', 'not valid'))]
    return [...new Set(names.filter((name) => name !== undefined))]
  }

  private claim(text: string, key: string, invalid: string): string | undefined {
    const name = normaliseSiteName(text)
    if (!name) this.errors.push(`${key} '${text}' ${invalid}`)
    else if (this.taken.has(name) || this.isGeneratedForAnother(name)) this.errors.push(`${key} '${text}' clashes`)
    return name
  }

  /** Also for sites that do not exist yet, whose name could otherwise be taken in advance. */
  private isGeneratedForAnother(name: string): boolean {
    const [label = ''] = name.split('.')
    const generated = /^softinst\d+$/.test(label) && name === `${label}.${this.domain}`
    return generated && name !== generatedName(this.reference, this.domain)
  }
}

/** `sites` come oldest first. Each is judged alone, and a rejected one holds no name. */
export function reviewSites(sites: readonly TextMap[], domain: string): Verdict[] {
  const taken = new Set<string>()
  return sites.map((parameters) => {
    const verdict = new Review(parameters, domain, taken).verdict()
    for (const name of verdict.site?.names ?? []) taken.add(name)
    return verdict
  })
}
