import { plainText } from '#profile/escaping/values'
import { decodeParameters } from '#profile/schemas/validation'
import { describeError } from '#runtime/errors'
import { mapValues } from '#runtime/maps'
import type { TextMap } from '#types/common'
import type { Snippets } from '#types/frontend'
import { checkSnippets } from '../custom/compile.ts'
import { generatedName, normaliseSiteName } from '../host-names.ts'
import { roomFor } from './capacity.ts'
import { type Claim, howToAuthorise } from './claims.ts'
import { type Cluster, comparable } from './frontend-parameters.ts'
import { digestOf, type Ledger, type Reading } from './ledger.ts'
import { readLegacyBundle, SITE_KEYS } from './legacy-certificate.ts'
import { type Flaw, Parameters, quoted } from './parameters.ts'
import { readBehaviour } from './site-parameters.ts'

const SOFTWARE_TYPES = ['default', 'custom-personal', 'replicate', 'default-slave', 'custom-personal-slave']

export interface Review {
  cluster: Cluster
  ledger: Ledger
}

/** A site that has been read, and whose names have not been compared with those of others. */
export interface Draft {
  claims: Claim[]
  reading: Reading
  flaws: Flaw[]
}

/** SlapOS clients may send parameters as JSON under the key `_`. */
function parametersOf(given: TextMap): Parameters {
  if (!given._) return new Parameters(given)
  const { _: _json, ...flat } = given
  try {
    return new Parameters({
      ...flat,
      ...mapValues(decodeParameters(given), (value) => plainText(value ?? '').toWellFormed()),
    })
  } catch (error) {
    const parameters = new Parameters(flat)
    parameters.refuse('_ is no JSON object', describeError(error))
    return parameters
  }
}

function readClaims(parameters: Parameters, generated: string): Claim[] {
  function claim(key: string, text: string, invalid: string): Claim[] {
    const name = normaliseSiteName(text)
    if (!name)
      parameters.refuse(
        `${key} ${quoted(text)} ${invalid}`,
        'Give a host name with no scheme or port. It may start with "*.".',
      )
    return name ? [{ name, key, text }] : []
  }
  const custom = parameters.first('custom_domain', 'domain')
  return [
    ...(custom ? claim('custom_domain', custom, 'invalid') : [{ name: generated, key: 'domain', text: generated }]),
    ...parameters.words('server-alias').flatMap((alias) => claim('server-alias', alias, 'not valid')),
  ]
}

async function readCustom(
  parameters: Parameters,
  reference: string,
  { cluster, ledger }: Review,
): Promise<{ custom?: Snippets; claims: Claim[] }> {
  const http = parameters.first('caddy_custom_http', 'apache_custom_http') || undefined
  const https = parameters.first('caddy_custom_https', 'apache_custom_https') || undefined
  if (!http && !https) return { claims: [] }
  if (!cluster.authorised.has(comparable(reference))) {
    parameters.refuse('slave not authorized', howToAuthorise({ reference }))
    return { claims: [] }
  }
  const custom = { http, https }
  const { ports, allowsLocalBackends } = cluster.settings
  const { names, problems, warnings } = await ledger.remember([custom, ports, allowsLocalBackends], async () => ({
    value: await checkSnippets(custom, cluster.settings),
  }))
  for (const text of problems) parameters.refuse(text, 'Correct the custom configuration.')
  parameters.warnings.push(...warnings)
  return { custom, claims: names.map(({ key, name }) => ({ name, key, text: name })) }
}

async function readAnew(entry: TextMap, source: string, review: Review): Promise<Draft> {
  const { cluster, ledger } = review
  const { slave_reference: reference = '', slap_software_type: type = 'default' } = entry
  const { recalls } = ledger
  const parameters = parametersOf(entry)
  for (const key of ['slave_reference', 'slave_title', 'slap_software_type']) parameters.text(key)
  const { flaws, warnings } = parameters
  if (!SOFTWARE_TYPES.includes(type)) warnings.push(`The software type ${quoted(type)} counts as default`)

  const named = readClaims(parameters, generatedName(reference, cluster.domain))
  const { custom, claims: customClaims } = await readCustom(parameters, reference, review)
  const claims = named.concat(customClaims)
  const names = [...new Set(claims.map(({ name }) => name))]
  const rules = { ledger, allowsLocal: cluster.settings.allowsLocalBackends }
  const behaviour = await readBehaviour(parameters, cluster.settings, rules)
  const bundle = await readLegacyBundle(parameters, SITE_KEYS, ledger)
  const site = Object.assign(behaviour, { reference, names, bundle, custom })
  const tokenSha256 = parameters.sha256('key-token-sha256')
  parameters.finish()
  const text = JSON.stringify([site, tokenSha256])
  // What the ledger remembers can expire, and is forgotten unless it is asked for.
  const isLasting = ledger.recalls === recalls
  const reading = {
    source: isLasting ? source : '',
    parameters: entry,
    site,
    digest: digestOf(text),
    room: roomFor(text),
    tokenSha256,
    warnings,
  }
  return { claims, reading, flaws }
}

function unchanged(reading: Reading): Draft {
  return { claims: reading.site.names.map((name) => ({ name, key: 'domain', text: name })), reading, flaws: [] }
}

/** The reader takes an entry of `slave-instance-list`, and skips the work where the last plan has done it. */
export function siteReader(review: Review): (entry: TextMap) => Promise<Draft> {
  const { domain, settings, build } = review.cluster
  const context = digestOf(JSON.stringify([domain, settings, build]))
  return async (entry) => {
    const source = digestOf(context + JSON.stringify(entry))
    const known = review.ledger.readingOf(entry.slave_reference ?? '')
    return known?.source === source ? unchanged(known) : readAnew(entry, source, review)
  }
}
