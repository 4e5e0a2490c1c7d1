import { createHmac } from 'node:crypto'
import type { Static, TSchema } from 'typebox'
import { parseChecked } from '#runtime/schema'
import type { TextMap } from '#types/common'
import { FrontendNodeAnswer, KedifaAnswer, type PlanInput, type Ports, type Routing } from '#types/frontend'
import type { HostedAnswer } from '#types/instance'
import type { Reservation } from '#types/kedifa'
import { type ClusterParameters, readClusterParameters } from './cluster-parameters.ts'
import { reviewSites, type Verdict } from './sites.ts'

/** What the root's profile requests and publishes. */
export interface Plan {
  'kedifa-sla': TextMap
  'kedifa-config': { sites: Reservation[]; ids: string[]; members: string; users: string }
  'node-sla': TextMap
  'node-config': Routing & { ports: Ports; references: string[] }
  connection: TextMap
  answers: HostedAnswer[]
}

/** Whoever knows an id can take its token first, so ids must not be guessable. */
function keyIdOf(secret: string, reference: string): string {
  return createHmac('sha256', secret).update(reference).digest('hex').slice(0, 32)
}

function answerOf<Schema extends TSchema>(
  { children }: PlanInput,
  title: string,
  schema: Schema,
): Static<Schema> | undefined {
  const published = children.find((child) => child.title === title)?.connection._
  return published ? parseChecked(schema, published, `What ${title} published`) : undefined
}

function keyUrls({ url, caUrl, caFingerprints }: Static<typeof KedifaAnswer>, id: string, prefix = ''): TextMap {
  return {
    [`${prefix}key-generate-auth-url`]: `${url}/${id}/generateauth`,
    [`${prefix}key-upload-url`]: `${url}/${id}?auth=`,
    'kedifa-caucase-url': caUrl,
    'kedifa-ca-sha256': caFingerprints.join(' '),
  }
}

function warningList(warnings: string[]): TextMap {
  return warnings.length > 0 ? { 'warning-list': JSON.stringify(warnings) } : {}
}

function rejection({ reference, errors, warnings }: Verdict): HostedAnswer {
  return {
    guid: reference,
    connection: { 'request-error-list': JSON.stringify(errors), ...warningList(warnings) },
    error: `The site is rejected: ${errors.join('; ')}. Correct its parameters and request it again.`,
  }
}

function acceptance({ reference, site, warnings }: Verdict, cluster: ClusterParameters, keys: TextMap): HostedAnswer {
  const domain = site?.names[0] ?? ''
  const connection = {
    domain,
    url: `http://${domain}`,
    site_url: `http://${domain}`,
    secure_access: `https://${domain}`,
    replication_number: '1',
    ...(cluster.publicIpv4 && { 'public-ipv4': cluster.publicIpv4 }),
    ...keys,
    ...warningList(warnings),
  }
  return { guid: reference, connection }
}

function summary({ domain, warnings }: ClusterParameters, verdicts: Verdict[]): TextMap {
  const rejected = verdicts.filter(({ site }) => !site)
  return {
    domain,
    'slave-amount': String(verdicts.length),
    'accepted-slave-amount': String(verdicts.length - rejected.length),
    'rejected-slave-amount': String(rejected.length),
    'rejected-slave-dict': JSON.stringify(
      Object.fromEntries(rejected.map(({ reference, errors }) => [reference, errors])),
    ),
    ...warningList(warnings),
  }
}

/** Decides all that the root does. A site's URLs are published only once KeDiFa and the node have taken it on. */
export function planFrontend(input: PlanInput): Plan {
  const cluster = readClusterParameters(input.parameters, input.computer)
  const verdicts = reviewSites(input.sites, cluster.domain)
  const sites = verdicts.flatMap(({ site }) =>
    site ? [{ ...site, keyId: keyIdOf(input.secret, site.reference) }] : [],
  )
  const masterKeyId = keyIdOf(input.secret, 'master')

  const kedifa = answerOf(input, 'kedifa', KedifaAnswer)
  const node = answerOf(input, 'caddy-frontend-1', FrontendNodeAnswer)
  const admitted = kedifa && node && (!cluster.signsNodes || kedifa.members === node.csr)
  const access = admitted ? { url: kedifa.url, caUrl: kedifa.caUrl, caCertificates: kedifa.caCertificates } : null
  const reserved = new Set(kedifa?.ids)
  const served = new Set(node?.references)

  function answer(verdict: Verdict): HostedAnswer[] {
    if (!verdict.site) return [rejection(verdict)]
    const id = keyIdOf(input.secret, verdict.reference)
    const ready = kedifa && reserved.has(id) && served.has(verdict.reference)
    if (!ready) return []
    const { expiresAt, warnings = [] } = kedifa.certificates[verdict.reference] ?? {}
    const keys = { ...keyUrls(kedifa, id), ...(expiresAt && { 'certificate-expires-at': expiresAt }) }
    return [acceptance({ ...verdict, warnings: [...verdict.warnings, ...warnings] }, cluster, keys)]
  }

  const reservations = [
    { site: 'master', tokenSha256: cluster.tokenSha256 },
    ...verdicts.map(({ reference, site, tokenSha256 }) => ({ site: reference, names: site?.names, tokenSha256 })),
    ...input.stopped.map((site) => ({ site })),
  ].map((reservation) => ({ ...reservation, id: keyIdOf(input.secret, reservation.site) }))
  const { expiresAt, warnings = [] } = kedifa?.certificates.master ?? {}

  return {
    'kedifa-sla': cluster.kedifaSla,
    'kedifa-config': {
      sites: reservations,
      ids: reservations.map(({ id }) => id),
      members: cluster.signsNodes ? (node?.csr ?? '') : '',
      users: cluster.userRequests,
    },
    'node-sla': cluster.nodeSla,
    'node-config': {
      ports: cluster.ports,
      sites,
      masterKeyId,
      kedifa: access,
      references: access ? sites.map(({ reference }) => reference) : [],
    },
    connection: {
      ...summary({ ...cluster, warnings: [...cluster.warnings, ...warnings] }, verdicts),
      ...(kedifa && keyUrls(kedifa, masterKeyId, 'master-')),
      ...(expiresAt && { 'master-certificate-expires-at': expiresAt }),
      ...(node && !cluster.signsNodes && { 'caddy-frontend-1-csr': node.csr }),
    },
    answers: verdicts.flatMap(answer),
  }
}
