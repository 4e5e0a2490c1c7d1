import { badConfiguration } from '../caddy-program.ts'
import type { Line } from './caddyfile.ts'

/** These directives are dropped, since the frontend itself listens, serves the certificate and writes the logs. */
const IGNORED_DIRECTIVES = ['bind', 'tls', 'log', 'errors']
const PLACEHOLDERS: Record<string, string> = {
  '{host}': '{hostport}',
  '{remote}': '{remote_host}',
  '{hostonly}': '{host}',
}

function line(...words: string[]): Line {
  return { words }
}

function translatePlaceholders(word: string): string {
  return word.replace(/\{>([\w-]+)\}/g, '{header.$1}').replace(/\{\w+\}/g, (name) => PLACEHOLDERS[name] ?? name)
}

function untranslatable(name: string): Error {
  return badConfiguration(
    `it is in Caddy 1 syntax, of which "${name.slice(0, 50)}" is not translated. Write it in Caddy 2 syntax`,
  )
}

/** Caddy 1 matches paths by their start. */
function prefixMatcher(path: string): string {
  return path === '/' ? '*' : `${path}*`
}

interface ProxyParts {
  before: Line[]
  options: Line[]
  transport: Line[]
  isTransparent: boolean
}

function readProxyOption(proxy: ProxyParts, [name = '', ...values]: string[]): void {
  if (name === 'transparent') proxy.isTransparent = true
  else if (name === 'timeout') proxy.transport.push(line('dial_timeout', ...values))
  else if (name === 'insecure_skip_verify') proxy.transport.push(line('tls_insecure_skip_verify'))
  else if (name === 'without') proxy.before.push(line('uri', 'strip_prefix', ...values))
  else if (name === 'header_upstream') proxy.options.push(line('header_up', ...values.map(translatePlaceholders)))
  else if (name === 'header_downstream') proxy.options.push(line('header_down', ...values.map(translatePlaceholders)))
  else if (['try_duration', 'try_interval', 'policy'].includes(name)) proxy.options.push(line(`lb_${name}`, ...values))
  else if (name !== 'websocket') throw untranslatable(name)
}

function translateProxy([from = '/', ...targets]: string[], block: Line[]): Line {
  const proxy: ProxyParts = { before: [], options: [], transport: [], isTransparent: false }
  for (const { words } of block) readProxyOption(proxy, words)
  const parts = targets.map((target) => /^((?:\w+:\/\/)?[^/]*)(.*?)\/?$/s.exec(target) ?? [])
  const prefix = parts[0]?.[2]
  if (prefix) proxy.before.push(line('uri', 'path_regexp', '^/', `${prefix.replaceAll('$', '$$$$')}/`))
  // In Caddy 2 a TLS option would switch TLS on, so a plain backend gets none.
  const isPlain = !targets.some((target) => target.startsWith('https:'))
  const transport = proxy.transport.filter(({ words }) => !(isPlain && words[0]?.startsWith('tls')))
  const options = [
    ...(proxy.isTransparent ? [] : [line('header_up', 'Host', '{upstream_hostport}')]),
    ...proxy.options,
    { words: ['transport', 'http'], block: transport },
  ]
  const forward = { words: ['reverse_proxy', ...parts.map(([, origin = '']) => origin)], block: options }
  return { words: ['handle', prefixMatcher(from)], block: [{ words: ['route'], block: [...proxy.before, forward] }] }
}

function translateDirective({ words: [name = '', ...values], block = [] }: Line): Line[] {
  if (IGNORED_DIRECTIVES.includes(name)) return []
  if (name === 'proxy') return [translateProxy(values, block)]
  if (name === 'gzip') return [line('encode', 'gzip')]
  const [first = '/', ...rest] = values.map(translatePlaceholders)
  if (name === 'header' && block.length === 0) return [line('header', prefixMatcher(first), ...rest)]
  if (name === 'status' && block.length === 0) return rest.map((path) => line('respond', prefixMatcher(path), first))
  if (name !== 'redir' || block.length > 0) throw untranslatable(name)
  const [to, status = '301'] = rest
  return [to ? line('redir', first === '/' ? '*' : first, to, status) : line('redir', '*', first, status)]
}

/** Caddy 1 runs `status` before any `proxy`, and Caddy 2 would run it after. */
function translateBlock(block: Line[]): Line[] {
  const lines = block.flatMap(translateDirective)
  const named = (name: string): Line[] => lines.filter(({ words }) => words[0] === name)
  if (named('respond').length === 0) return lines
  const others = lines.filter(({ words: [name] }) => name !== 'respond' && name !== 'handle')
  return [...others, { words: ['route'], block: [...named('respond'), { words: ['handle'], block: named('handle') }] }]
}

function isCaddy1Directive({ words: [name = '', ...values] }: Line): boolean {
  return ['proxy', 'errors', 'gzip', 'status'].includes(name) || (name === 'log' && values.length > 1)
}

/** Translates Caddy 1 site blocks to Caddy 2. Returns undefined if they hold nothing that only Caddy 1 reads. */
export function translateCaddy1(sites: readonly Line[]): Line[] | undefined {
  if (!sites.some(({ block }) => block?.some(isCaddy1Directive))) return undefined
  return sites.map(({ words, block = [] }) => ({ words, block: translateBlock(block) }))
}
