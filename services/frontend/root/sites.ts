import { unwrap } from '#profile/judge'
import { plainText } from '#profile/values'
import { describeError } from '#runtime/errors'
import { mapValues } from '#runtime/maps'
import type { TextMap } from '#types/common'
import type { Snippets } from '#types/frontend'
import { checkSnippets } from '../custom/compile.ts'
import { generatedName, normaliseSiteName } from '../host-names.ts'
import { type Claim, type Claimant, keptNames, NameRegister } from './claims.ts'
import { type Cluster, comparable } from './cluster-parameters.ts'
import { digestOf, type Ledger, type Reading } from './ledger.ts'
import { readLegacyBundle, SITE_KEYS } from './legacy-certificate.ts'
import { type Flaw, Parameters, quoted } from './parameters.ts'
import { readBehaviour } from './site-parameters.ts'

const SOFTWARE_TYPES = ['default', 'custom-personal', 'replicate', 'default-slave', 'custom-personal-slave']
/** A node gets all sites in one request to the master, which takes 32 MiB with its quotes escaped. */
const MAX_ROUTING_LENGTH = 12 * 1024 * 1024

export interface Verdict {
  reference: string
  /** Undefined if it is rejected or stopped. */
  reading?: Reading
  /** The names that it holds. */
  names: string[]
  tokenSha256?: string
  flaws: Flaw[]
  warnings: string[]
}

export interface Review {
  cluster: Cluster
  ledger: Ledger
}

/** A site that has been read, and whose names have not been compared with those of others. */
interface Draft extends Claimant, Omit<Verdict, 'names'> {}

/** SlapOS clients may send parameters as JSON under the key `_`. */
function parametersOf(given: TextMap): Parameters {
  if (!given._) return new Parameters(given)
  const { _: _json, ...flat } = given
  try {
    return new Parameters({ ...flat, ...mapValues(unwrap(given), (value) => plainText(value ?? '').toWellFormed()) })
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
    parameters.refuse(
      'slave not authorized',
      `The frontend's owner must add ${reference} to -frontend-authorized-slave-string.`,
    )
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

async function readSite(entry: TextMap, source: string, review: Review): Promise<Draft> {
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
  const isUnclear = flaws.length > 0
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
    site,
    digest: digestOf(text),
    room: roomFor(text),
    tokenSha256,
    warnings,
  }
  return { reference, held: ledger.namesHeldBy(reference), claims, isUnclear, reading, tokenSha256, flaws, warnings }
}

function unchangedSite(reading: Reading): Draft {
  const {
    site: { reference, names },
    tokenSha256,
    warnings,
  } = reading
  const claims = names.map((name) => ({ name, key: 'domain', text: name }))
  return { reference, held: names, claims, isUnclear: false, reading, tokenSha256, flaws: [], warnings }
}

function stoppedSite(reference: string, { ledger }: Review): Draft {
  const claimant = { reference, held: ledger.namesHeldBy(reference), claims: [], isUnclear: true }
  return { ...claimant, flaws: [], warnings: [] }
}

/** The JSON reader also limits the number of values, so each counts as some more characters. */
function roomFor(text: string): number {
  return text.length + 12 * (text.match(/[,[{]/g)?.length ?? 0)
}

/** The largest sites are rejected first, so that one tenant cannot fill the frontend with a few of them. */
function rejectExcess(drafts: readonly Draft[]): void {
  const sized = drafts
    .filter(({ flaws }) => flaws.length === 0)
    .map((draft) => ({ draft, length: draft.reading?.room ?? 0 }))
  let total = sized.reduce((sum, { length }) => sum + length, 0)
  if (total <= MAX_ROUTING_LENGTH) return
  for (const { draft, length } of sized.reverse().sort((a, b) => b.length - a.length)) {
    if (total <= MAX_ROUTING_LENGTH) return
    draft.flaws.push({ text: 'the frontend is full', remedy: 'Send fewer parameters, or use another frontend.' })
    total -= length
  }
}

/** `started` come oldest first, which settles who gets a free name. Each is judged alone. */
export async function reviewSites(
  started: readonly TextMap[],
  stopped: readonly string[],
  review: Review,
): Promise<Verdict[]> {
  const drafts: Draft[] = []
  const { domain, settings, build } = review.cluster
  const context = digestOf(JSON.stringify([domain, settings, build]))
  for (const entry of started) {
    const source = digestOf(context + JSON.stringify(entry))
    const known = review.ledger.readingOf(entry.slave_reference ?? '')
    drafts.push(known?.source === source ? unchangedSite(known) : await readSite(entry, source, review))
  }
  for (const reference of stopped) drafts.push(stoppedSite(reference, review))
  rejectExcess(drafts)

  const register = new NameRegister(drafts, review.cluster.domain)
  return drafts.map((draft) => {
    const { reference, tokenSha256, warnings } = draft
    const flaws = draft.flaws.concat(register.clashes(draft)).sort((a, b) => (a.text < b.text ? -1 : 1))
    const reading = flaws.length === 0 ? draft.reading : undefined
    if (reading) register.grant(draft)
    return { reference, reading, names: reading?.site.names ?? keptNames(draft), tokenSha256, flaws, warnings }
  })
}
