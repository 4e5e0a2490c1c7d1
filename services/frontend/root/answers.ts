import type { TextMap } from '#types/common'
import type { KedifaAnswer, NodeAnswer, Ports, Site } from '#types/frontend'
import type { HostedAnswer } from '#types/instance'
import { isLocal } from '../local-addresses.ts'
import { keyIdOf, logPasswordOf, MASTER } from '../site-secrets.ts'
import type { Cluster } from './frontend-parameters.ts'
import { digestOf } from './ledger.ts'
import { describeFlaws } from './parameters.ts'
import type { Verdict } from './sites.ts'

/** The root's dictionaries name this many sites. The counts are of all. */
const MAX_LISTED = 500

/** What the children have published. */
export interface Heard {
  kedifa: KedifaAnswer | undefined
  nodes: Map<string, NodeAnswer>
}

function keyUrls({ url, caUrl, caFingerprints }: KedifaAnswer, id: string, prefix = ''): TextMap {
  return {
    [`${prefix}key-generate-auth-url`]: `${url}/${id}/generateauth`,
    [`${prefix}key-upload-url`]: `${url}/${id}?auth=`,
    'kedifa-caucase-url': caUrl,
    'kedifa-ca-sha256': caFingerprints.join(' '),
  }
}

function listed(key: string, entries: readonly string[]): TextMap {
  return entries.length > 0 ? { [key]: JSON.stringify(entries) } : {}
}

function errorsOf({ flaws }: Verdict): string[] {
  return flaws.map(({ text }) => text)
}

/** A name leads to the ports on 127.0.0.1 if it is a local one, or if the frontend has no other way in. */
function localPortsFor(name: string, { nodes: [first], isLocal: isLocalCluster }: Cluster): Partial<Ports> {
  const isAlone = isLocalCluster && first?.settings.extraAddresses.length === 0
  return (isAlone || isLocal(name) ? first?.settings.ports : undefined) ?? {}
}

function siteUrls({ names: [domain = ''], custom }: Site, cluster: Cluster): TextMap {
  // Its own text says under which names it answers.
  if (custom) return {}
  const { localHttp, localHttps } = localPortsFor(domain, cluster)
  const url = `http://${domain}${localHttp ? `:${localHttp}` : ''}`
  return { domain, url, site_url: url, secure_access: `https://${domain}${localHttps ? `:${localHttps}` : ''}` }
}

function logUrls({ reference }: Site, { seed }: Cluster, nodes: Heard['nodes']): string[] {
  const logPassword = logPasswordOf(seed, reference)
  const user = reference.toLowerCase()
  return [...nodes].map(
    ([title, { logUrl }]) => `${title}: ${logUrl.replace('//', `//${user}:${logPassword}@`)}/${user}/`,
  )
}

export function acceptance(site: Site, warnings: string[], cluster: Cluster, { kedifa, nodes }: Heard): HostedAnswer {
  const certificate = kedifa?.certificates[site.reference]
  const connection = {
    ...siteUrls(site, cluster),
    replication_number: String(cluster.nodes.filter(({ state }) => state !== 'destroyed').length),
    ...(cluster.publicIpv4 && { 'public-ipv4': cluster.publicIpv4 }),
    ...(kedifa && keyUrls(kedifa, keyIdOf(cluster.seed, site.reference))),
    ...(certificate && { 'certificate-expires-at': certificate.expiresAt }),
    ...listed('log-access-url', logUrls(site, cluster, nodes)),
    ...listed('warning-list', [...warnings, ...(certificate?.warnings ?? [])]),
  }
  return { guid: site.reference, connection }
}

export function rejection(verdict: Verdict, cluster: Cluster, heard: Heard): HostedAnswer {
  const { reference, reading, flaws, warnings } = verdict
  const connection = reading
    ? acceptance(reading.site, warnings, cluster, heard).connection
    : listed('warning-list', warnings)
  const outcome = reading ? 'The change is rejected, and the site is served as it was.' : 'The site is rejected.'
  return {
    guid: reference,
    connection: { ...connection, ...listed('request-error-list', errorsOf(verdict)) },
    error: `${outcome}\n${describeFlaws(flaws)}`,
  }
}

/** A tag changes with all that an answer is made of, so that only new answers have to be made and sent. */
export function tagger(cluster: Cluster, heard: Heard): (verdict: Verdict, since: number) => string {
  const blank = { reference: '', names: ['localhost'] }
  const common = digestOf(JSON.stringify(acceptance(blank, [], cluster, heard)))
  return ({ reference, flaws, warnings }, since) =>
    digestOf(JSON.stringify([common, since, flaws, warnings, heard.kedifa?.certificates[reference]]))
}

function bySite(verdicts: readonly Verdict[], entriesOf: (verdict: Verdict) => string[]): string {
  const entries = verdicts.slice(0, MAX_LISTED).map((verdict) => [verdict.reference, entriesOf(verdict).slice(0, 10)])
  return JSON.stringify(Object.fromEntries(entries))
}

/** What the root publishes for itself. */
export function summary(cluster: Cluster, verdicts: readonly Verdict[], heard: Heard): TextMap {
  const { kedifa, nodes } = heard
  const accepted = verdicts.filter(({ reading, flaws }) => reading && flaws.length === 0)
  const rejected = verdicts.filter(({ flaws }) => flaws.length > 0)
  const warned = verdicts.filter(({ warnings }) => warnings.length > 0)
  const certificate = kedifa?.certificates[MASTER]
  const ofNodes = [...nodes].flatMap(([title, { csr, listeners }]) => [
    [`${title}-listeners`, JSON.stringify(listeners)],
    ...(cluster.signsNodes ? [] : [[`${title}-csr`, csr]]),
  ])
  const ofFiles = [...nodes].flatMap(([title, { warnings }]) => warnings.map((text) => `${title}: ${text}`))
  return {
    domain: cluster.domain,
    'slave-amount': String(accepted.length + rejected.length),
    'accepted-slave-amount': String(accepted.length),
    'rejected-slave-amount': String(rejected.length),
    'rejected-slave-dict': bySite(rejected, errorsOf),
    ...(warned.length > 0 && { 'warning-slave-dict': bySite(warned, ({ warnings }) => warnings) }),
    ...listed('warning-list', [...cluster.warnings, ...ofFiles, ...(certificate?.warnings ?? [])]),
    ...(kedifa && keyUrls(kedifa, keyIdOf(cluster.seed, MASTER), 'master-')),
    ...(certificate && { 'master-certificate-expires-at': certificate.expiresAt }),
    ...Object.fromEntries(ofNodes),
  }
}
