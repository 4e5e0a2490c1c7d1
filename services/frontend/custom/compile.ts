import { readFile } from 'node:fs/promises'
import { describeError, errorCode } from '#runtime/errors'
import type { CustomSetup, NodeSettings, Scheme, Snippets } from '#types/frontend'
import { cacheLabel } from '../cache-keys.ts'
import { adapt, badConfiguration, portsOf, QUIET, serversOf, textAnswer, validate } from '../caddy-program.ts'
import { customSocket, nodeFiles } from '../files.ts'
import { CUSTOM_FIELDS, headerOf } from '../protocol.ts'
import { translateCaddy1 } from './caddy1.ts'
import { readLines, writeLines } from './caddyfile.ts'
import { CACHE_DIAL, Confiner } from './confine.ts'
import { fillTemplate, refuseApache } from './dialects.ts'

const MAX_SNIPPET_LENGTH = 64 * 1024
const USUAL_PORTS = { http: 80, https: 443 }

/** They turn the edge's headers into variables, which no backend sees. */
const FIRST_HANDLERS = [
  {
    handler: 'vars',
    ...Object.fromEntries(CUSTOM_FIELDS.map((field) => [field, `{http.request.header.${headerOf(field)}}`])),
  },
  { handler: 'headers', request: { delete: CUSTOM_FIELDS.map(headerOf) }, response: { delete: ['Server'] } },
]

interface Place {
  reference: string
  address: string
  settings: NodeSettings
  scheme: Scheme
  cacheLabel: string
}

interface Compiled {
  server: object
  names: string[]
  warnings: string[]
}

function valuesOf({ reference, address, settings }: Place): Record<string, string> {
  return {
    cache_access: `http://${CACHE_DIAL}`,
    access_log: `logs/${reference}/access.log`,
    error_log: `logs/${reference}/error.log`,
    certificate: `certificates/${reference}.pem`,
    local_ipv4: address,
    http_port: String(settings.ports.http),
    https_port: String(settings.ports.https),
  }
}

/** Makes a Caddy 2 file of a snippet, which may be Caddy 1, or directives with no site block around them. */
function caddyfileOf(snippet: string, place: Place): string {
  if (snippet.length > MAX_SNIPPET_LENGTH) throw badConfiguration(`it is longer than ${MAX_SNIPPET_LENGTH} characters`)
  const given = snippet.replace(/\r\n?/g, '\n')
  refuseApache(given)
  const filled = fillTemplate(given, valuesOf(place))
  if (/(^|[^\w./-])import(?![\w./-])|\{\$/.test(filled))
    throw badConfiguration('it may use neither "import" nor {$VARIABLES}')
  const [first] = readLines(filled)
  if (first?.words.length === 0) throw badConfiguration('it may have no global options')
  const hasAddress = /^[^@/]*[.:]/.test(first?.words[0] ?? '')
  const text = hasAddress ? filled : `:${place.settings.ports[place.scheme]} { ${filled}\n}`
  const translated = translateCaddy1(readLines(text))
  return translated ? writeLines(translated) : text
}

function listening({ reference, scheme }: Place, routes: object[], errors: object[] = []): object {
  return {
    listen: [`unix/${customSocket(reference, scheme)}`],
    protocols: ['h1'],
    automatic_https: { disable: true },
    routes: [
      { handle: FIRST_HANDLERS },
      ...routes,
      { handle: [textAnswer(404, "This site's configuration has no answer to this request.")] },
    ],
    ...(errors.length > 0 && { errors: { routes: errors } }),
  }
}

function configOf(servers: Record<string, object>): object {
  const { log, ...quiet } = QUIET
  return { ...quiet, logging: { logs: { default: log } }, apps: { http: { grace_period: '1s', servers } } }
}

async function compile(snippet: string, place: Place): Promise<Compiled> {
  const { scheme, settings } = place
  const adapted = await adapt(caddyfileOf(snippet, place))
  const servers = serversOf(adapted)
  const wrongPort = servers
    .flatMap(portsOf)
    .find((port) => port !== settings.ports[scheme] && port !== USUAL_PORTS[scheme])
  if (wrongPort !== undefined)
    throw badConfiguration(`it listens on port ${wrongPort}, and must use %(${scheme}_port)s`)

  const confiner = new Confiner({ ...place, allowsLocalBackends: settings.allowsLocalBackends })
  const routes = confiner.confine(servers.flatMap((server) => server.routes ?? []))
  const errors = confiner.confine(servers.flatMap((server) => server.errors?.routes ?? []))
  const server = listening(place, routes, errors)
  await validate(configOf({ [scheme]: server }))
  const ignored = [
    ...(/^\s*tls\s(?!.*%\(certificate\)s)/m.test(snippet) ? ['tls has no effect: upload the certificate'] : []),
    ...(/^\s*log\s/m.test(snippet) && !/%\((access|error)_log\)s/.test(snippet)
      ? ['log has no effect: see log-access-url']
      : []),
  ]
  return { server, names: [...confiner.names], warnings: ignored }
}

/** A mistake in the snippet is returned as text. Anything else is the machine's, and throws. */
async function tryCompile(snippet: string, place: Place): Promise<Compiled | string> {
  try {
    return await compile(snippet, place)
  } catch (error) {
    if (errorCode(error) !== 'BAD_CONFIGURATION') throw error
    return describeError(error)
  }
}

function entriesOf(snippets: Snippets = {}): [Scheme, string][] {
  return Object.entries(snippets).filter((entry): entry is [Scheme, string] => Boolean(entry[1]))
}

export interface Findings {
  names: { key: string; name: string }[]
  problems: string[]
  warnings: string[]
}

/** For the root, which knows neither the nodes' addresses nor their secrets. */
export async function checkSnippets(snippets: Snippets, settings: NodeSettings): Promise<Findings> {
  const findings: Findings = { names: [], problems: [], warnings: [] }
  for (const [scheme, snippet] of entriesOf(snippets)) {
    const key = `caddy_custom_${scheme}`
    const place = { reference: 'site', address: '127.0.0.1', cacheLabel: 'label', settings, scheme }
    const result = await tryCompile(snippet, place)
    if (typeof result === 'string') {
      findings.problems.push(`slave ${key} configuration invalid: ${result}`)
      continue
    }
    findings.names.push(...result.names.map((name) => ({ key, name })))
    findings.warnings.push(...result.warnings.map((warning) => `${key}: ${warning}`))
  }
  return findings
}

/** The configuration of a site's own Caddy. What only this node's Caddy refuses fails that site, and not the node. */
export async function customConfig(directory: string, { site, address, settings }: CustomSetup): Promise<object> {
  const secret = await readFile(nodeFiles(directory).secret, 'utf8')
  const servers: Record<string, object> = {}
  for (const [scheme, snippet] of entriesOf(site.custom)) {
    const place = { reference: site.reference, address, settings, scheme, cacheLabel: cacheLabel(secret, site, scheme) }
    const result = await tryCompile(snippet, place)
    if (typeof result === 'string') process.stderr.write(`${site.reference}: ${result}\n`)
    const refusal = { handle: [textAnswer(503, "This node's Caddy does not take the site's custom configuration.")] }
    servers[scheme] = typeof result === 'string' ? listening(place, [refusal]) : result.server
  }
  return configOf(servers)
}
