import { createHmac } from 'node:crypto'
import { unwrap } from '#profile/schemas'
import { mapValues, plainText } from '#profile/values'
import { describeError } from '#runtime/errors'
import type { TextMap } from '#types/common'
import type { Site, Snippets } from '#types/frontend'
import { checkSnippets } from '../custom/compile.ts'
import { generatedName, normaliseSiteName } from '../host-names.ts'
import { type Claim, type Claimant, keptNames, NameRegister } from './claims.ts'
import { type Cluster, comparable } from './cluster-parameters.ts'
import type { Ledger } from './ledger.ts'
import { readLegacyBundle, SITE_KEYS } from './legacy-certificate.ts'
import { type Flaw, Parameters, quoted } from './parameters.ts'
import { readBehaviour } from './site-parameters.ts'

const SOFTWARE_TYPES = ['default', 'custom-personal', 'replicate', 'default-slave', 'custom-personal-slave']
/** A node gets all sites in one request to the master, which takes 32 MiB with its quotes escaped. */
const MAX_ROUTING_LENGTH = 12 * 1024 * 1024

export interface Verdict {
  reference: string
  keyId: string
  /** Undefined if it is rejected or stopped. */
  site?: Site
  /** The names that it holds. */
  names: string[]
  tokenSha256?: string
  flaws: Flaw[]
  warnings: string[]
}

export interface Review {
  cluster: Cluster
  ledger: Ledger
  secret: string
}

/** A site that has been read, and whose names have not been compared with those of others. */
interface Draft extends Claimant, Omit<Verdict, 'names'> {}

/** Whoever knows an id can take its token first, so ids must not be guessable. */
export function secretsOf(secret: string, reference: string): Pick<Site, 'keyId' | 'logPassword'> {
  const digest = createHmac('sha256', secret).update(reference).digest('hex')
  return { keyId: digest.slice(0, 32), logPassword: digest.slice(32, 56) }
}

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
    const source = `${key} ${quoted(text)}`
    if (!name)
      parameters.refuse(`${source} ${invalid}`, 'Give a host name with no scheme or port. It may start with "*.".')
    return name ? [{ name, source }] : []
  }
  const custom = parameters.first('custom_domain', 'domain')
  return [
    ...(custom ? claim('custom_domain', custom, 'invalid') : [{ name: generated, source: generated }]),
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
  return { custom, claims: names.map(({ key, name }) => ({ name, source: `${key} ${quoted(name)}` })) }
}

async function readSite(entry: TextMap, review: Review): Promise<Draft> {
  const { cluster, ledger } = review
  const { slave_reference: reference = '', slap_software_type: type = 'default', slave_title: _title, ...given } = entry
  const parameters = parametersOf(given)
  const { flaws, warnings } = parameters
  if (!SOFTWARE_TYPES.includes(type)) warnings.push(`The software type ${quoted(type)} counts as default`)

  const named = readClaims(parameters, generatedName(reference, cluster.domain))
  const { custom, claims } = await readCustom(parameters, reference, review)
  const isUnclear = flaws.length > 0
  const secrets = secretsOf(review.secret, reference)
  const rules = { ledger, allowsLocal: cluster.settings.allowsLocalBackends }
  const site = {
    reference,
    ...secrets,
    names: [],
    ...(await readBehaviour(parameters, cluster.settings, rules)),
    bundle: await readLegacyBundle(parameters, SITE_KEYS, ledger),
    custom,
  }
  const tokenSha256 = parameters.sha256('key-token-sha256')
  parameters.finish()
  const claimant = { reference, held: ledger.namesHeldBy(reference), claims: [...named, ...claims], isUnclear }
  return { ...claimant, keyId: secrets.keyId, site, tokenSha256, flaws, warnings }
}

function stoppedSite(reference: string, { ledger, secret }: Review): Draft {
  const claimant = { reference, held: ledger.namesHeldBy(reference), claims: [], isUnclear: true }
  return { ...claimant, keyId: secretsOf(secret, reference).keyId, flaws: [], warnings: [] }
}

/** The JSON reader also limits the number of values, so each counts as some more characters. */
function roomFor({ site, claims }: Draft): number {
  const text = JSON.stringify([site, claims.map(({ name }) => name)])
  return text.length + 12 * text.split(/[,[{]/).length
}

/** The largest sites are rejected first, so that one tenant cannot fill the frontend with a few of them. */
function rejectExcess(drafts: readonly Draft[]): void {
  const sized = drafts
    .filter(({ site, flaws }) => site && flaws.length === 0)
    .map((draft) => ({ draft, length: roomFor(draft) }))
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
  for (const entry of started) drafts.push(await readSite(entry, review))
  for (const reference of stopped) drafts.push(stoppedSite(reference, review))
  rejectExcess(drafts)

  const register = new NameRegister(drafts, review.cluster.domain)
  return drafts.map((draft) => {
    const { reference, keyId, site, tokenSha256, warnings } = draft
    const flaws = [...draft.flaws, ...register.clashes(draft)].sort((a, b) => (a.text < b.text ? -1 : 1))
    const verdict = { reference, keyId, tokenSha256, flaws, warnings }
    if (!site || flaws.length > 0) return { ...verdict, names: keptNames(draft) }
    const names = register.grant(draft)
    return { ...verdict, names, site: { ...site, names } }
  })
}
