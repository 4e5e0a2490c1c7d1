import type { ChildOrder } from '#profile/recipes/request'
import { parseJson } from '#runtime/formats/json'
import { checker } from '#runtime/formats/schema'
import type { TextMap } from '#types/common'
import { KedifaAnswer, NodeAnswer, type PlanInput, type Routing, type Site } from '#types/frontend'
import type { ChildView, HostedAnswer } from '#types/instance'
import type { Reservation } from '#types/kedifa'
import { needsCache } from '../cache-keys.ts'
import { keyIdOf, MASTER } from '../site-secrets.ts'
import { acceptance, type Heard, rejection, summary, tagger } from './answers.ts'
import { type Cluster, type NodeWish, readCluster } from './frontend-parameters.ts'
import type { Ledger } from './ledger.ts'
import { reviewSites, suspendedSites, type Verdict } from './sites.ts'

const NODE_TITLE = /^caddy-frontend-\d+$/
const checkKedifa = checker(KedifaAnswer)
const checkNode = checker(NodeAnswer)

/** What the root's profile requests and publishes. */
export interface Plan {
  nodes: ChildOrder[]
  /** What every node gets. */
  'node-config': Pick<Routing, 'sites' | 'seed' | 'bundle' | 'hasCache'> & { customSites: Site[] }
  kedifa: ChildOrder[]
  connection: TextMap
  answers: HostedAnswer[]
}

/** A child of another release may publish what we cannot read. That must not stop the others. */
function answerOf<T>(child: ChildView | undefined, check: (value: unknown, name: string) => T): T | undefined {
  try {
    return child && check(parseJson(child.connection._ ?? '', child.title), child.title)
  } catch {
    return undefined
  }
}

function listen(children: Map<string, ChildView>, { nodes }: Cluster): Heard {
  const answers = nodes.flatMap(({ title, state }) => {
    const answer = state !== 'destroyed' && answerOf(children.get(title), checkNode)
    return answer ? [[title, answer] as const] : []
  })
  return { kedifa: answerOf(children.get('kedifa'), checkKedifa), nodes: new Map(answers) }
}

function orderNode(wish: NodeWish, serial: number, { signsNodes }: Cluster, heard: Heard): ChildOrder {
  const { parameters, settings, ...order } = wish
  const { kedifa } = heard
  const csr = heard.nodes.get(wish.title)?.csr
  const isAdmitted = kedifa && csr && (!signsNodes || kedifa.members.includes(csr))
  const access = isAdmitted ? { url: kedifa.url, caUrl: kedifa.caUrl, caCertificates: kedifa.caCertificates } : null
  // The node publishes its serial back, so one that cannot serve a site or fetch its key yet gets none.
  const config = { ...parameters, settings, kedifa: access, serial: access && wish.state === 'started' ? serial : 0 }
  return { ...order, config }
}

function surplusNodes(children: Map<string, ChildView>, { nodes }: Cluster): ChildOrder[] {
  return [...children.keys()]
    .filter((title) => NODE_TITLE.test(title) && !nodes.some((node) => node.title === title))
    .map((title) => ({ title, state: 'destroyed' }))
}

function reservations({ seed, tokenSha256 }: Cluster, verdicts: readonly Verdict[]): Reservation[] {
  const ofSites = verdicts.map(({ reference, reading, tokenSha256 }) => {
    return { id: keyIdOf(seed, reference), site: reference, names: reading?.site.names, tokenSha256 }
  })
  return [{ id: keyIdOf(seed, MASTER), site: MASTER, tokenSha256 }, ...ofSites]
}

/** The newest plan that KeDiFa and at least one node have applied, so that a node that is down holds up no site. */
function appliedSerial(children: Map<string, ChildView>, cluster: Cluster, heard: Heard, ledger: Ledger): number {
  const serving = [...heard.nodes].filter(([title]) => children.get(title)?.healthy)
  const served = ledger.confirm(serving.map(([, { serial }]) => serial))
  const waitsForNode = cluster.nodes.some(({ state }) => state === 'started')
  return Math.min(heard.kedifa?.serial ?? 0, waitsForNode ? served : Number.POSITIVE_INFINITY)
}

function withCacheWarnings(verdicts: Verdict[], { nodes }: Heard): Verdict[] {
  const titles = [...nodes].filter(([, { lacksCache }]) => lacksCache).map(([title]) => title)
  if (titles.length === 0) return verdicts
  const warning = `The site is served with no cache by ${titles.join(', ')}, where Traffic Server is not installed. The frontend's owner can install it, and then run "slapstack instance bang" for each of these nodes.`
  return verdicts.map((verdict) => {
    const asksForCache = verdict.reading && needsCache(verdict.reading.site)
    return asksForCache ? { ...verdict, warnings: [...verdict.warnings, warning] } : verdict
  })
}

/** Decides all that the root does. */
export async function planFrontend(input: PlanInput, ledger: Ledger): Promise<Plan> {
  const cluster = await readCluster(input, ledger)
  const children = new Map(input.children.map((child) => [child.title, child]))
  const heard = listen(children, cluster)
  const verdicts = withCacheWarnings(await reviewSites(input, { cluster, ledger }), heard)
  const applied = appliedSerial(children, cluster, heard, ledger)

  const tagOf = tagger(cluster, heard)
  const answers: HostedAnswer[] = []
  for (const verdict of verdicts) {
    const { reference, reading, flaws, warnings } = verdict
    const since = ledger.enter(verdict)
    const tag = tagOf(verdict, since)
    if (tag === input.tags[reference]) continue
    if (flaws.length > 0) answers.push({ ...rejection(verdict, cluster, heard), tag })
    else if (reading && since <= applied) answers.push({ ...acceptance(reading.site, warnings, cluster, heard), tag })
  }
  const serial = input.state === 'started' ? ledger.serial : 0
  const sites = verdicts.flatMap(({ reading }) => reading?.site ?? [])
  const kedifaConfig = {
    serial,
    sites: reservations(cluster, verdicts),
    members: cluster.signsNodes ? [...heard.nodes.values()].map(({ csr }) => csr).join('') : '',
    users: cluster.userRequests,
  }

  return {
    nodes: [
      ...cluster.nodes.map((wish) => orderNode(wish, serial, cluster, heard)),
      ...surplusNodes(children, cluster),
    ],
    'node-config': {
      sites: [...sites, ...suspendedSites(verdicts)],
      seed: cluster.seed,
      bundle: cluster.bundle ?? null,
      customSites: sites.filter(({ custom }) => custom),
      hasCache: sites.some(needsCache),
    },
    kedifa: [{ title: 'kedifa', type: 'kedifa', ...cluster.kedifa, config: kedifaConfig }],
    connection: summary(cluster, verdicts, heard),
    answers,
  }
}
