import type { TextMap } from '#types/common'
import { FOLLOW_KEYS } from '#types/failover'
import type { PlanInput, Site } from '#types/frontend'
import { excessOf, ROOM_FOR_SERVED, ROOM_FOR_SUSPENDED, roomFor } from './capacity.ts'
import { type Claimant, howToAuthorise, NameRegister } from './claims.ts'
import { comparable } from './frontend-parameters.ts'
import type { Holding } from './ledger.ts'
import { type Flaw, quoted } from './parameters.ts'
import { type Draft, type Review, siteReader } from './read-site.ts'

/** As the master numbers the owners of sites. */
const FRONTEND_OWNER = 0
/** Each round can stop one more site of a chain that passes names on, and a tenant can make a long chain. */
const MAX_ROUNDS = 4
const FULL = { text: 'the frontend is full', remedy: 'Send fewer parameters, or use another frontend.' }

/** With both flaws and a reading, a change is rejected and the site is served as it was. */
export interface Verdict extends Holding {
  tokenSha256?: string
  flaws: Flaw[]
  warnings: string[]
}

interface Candidate extends Claimant {
  /** The names that it held after the last plan. */
  held: string[]
  /** Undefined if it is stopped. */
  wanted?: Draft
  /** Its last accepted parameters, if it now has others. They are read anew, since the frontend's rules may change. */
  previous?: Draft
}

function namesOf(draft: Draft | undefined): string[] {
  return draft?.reading.site.names ?? []
}

function isWildcard(name: string): boolean {
  return name.startsWith('*.')
}

/** A site must go on following its service while a change is rejected. */
function withPresentUrl(previous: TextMap, entry: TextMap): TextMap {
  const followsSame = Object.values(FOLLOW_KEYS).every((key) => previous[key] === entry[key])
  return previous[FOLLOW_KEYS.service] && followsSame ? { ...previous, url: entry.url ?? '' } : previous
}

async function readCandidates({ sites, stopped, owners = {} }: PlanInput, review: Review): Promise<Candidate[]> {
  const { cluster, ledger } = review
  const read = siteReader(review)
  function candidateCalled(reference: string): Candidate {
    const owner = owners[reference] ?? reference
    const isAuthorised = owner === FRONTEND_OWNER || cluster.authorised.has(comparable(reference))
    return { reference, owner, isAuthorised, held: ledger.namesHeldBy(reference) }
  }

  const candidates: Candidate[] = []
  for (const entry of sites) {
    const candidate = candidateCalled(entry.slave_reference ?? '')
    const last = ledger.readingOf(candidate.reference)
    candidate.wanted = await read(entry)
    const { flaws, reading } = candidate.wanted
    if (last?.parameters && (flaws.length > 0 || reading.digest !== last.digest)) {
      candidate.previous = await read(withPresentUrl(last.parameters, entry))
    }
    candidates.push(candidate)
  }
  return candidates.concat(stopped.map(candidateCalled))
}

function rejectExcess(candidates: readonly Candidate[]): void {
  const roomOf = (draft: Draft | undefined): number => (draft?.flaws.length === 0 ? draft.reading.room : 0)
  const larger = ({ wanted, previous }: Candidate): number => Math.max(roomOf(wanted), roomOf(previous))
  for (const candidate of excessOf(candidates, larger, ROOM_FOR_SERVED)) {
    candidate.wanted?.flaws.push(FULL)
    candidate.previous = undefined
  }
}

function registerOf(
  candidates: readonly Candidate[],
  { cluster }: Review,
  keptBy: (candidate: Candidate) => string[],
): NameRegister {
  const names = candidates.flatMap(({ held, wanted, previous }) => [...held, ...namesOf(wanted), ...namesOf(previous)])
  const register = new NameRegister(cluster.domain, names.filter(isWildcard))
  for (const candidate of candidates) register.grant(candidate, keptBy(candidate))
  return register
}

/** A site that is no longer authorised loses the names for which it had to be. */
function withdrawNames(candidates: readonly Candidate[], review: Review): void {
  const former = candidates.filter((site) => !site.isAuthorised && review.ledger.wasAuthorised(site.reference))
  if (former.length === 0) return
  const register = registerOf(candidates, review, ({ held }) => held)
  for (const site of former) site.held = site.held.filter((name) => !register.overlapOf(name, site))
}

function judge(candidate: Candidate, register: NameRegister): Verdict {
  const { reference, isAuthorised, held, wanted, previous } = candidate
  const flawsOf = ({ flaws, claims }: Draft): Flaw[] => flaws.concat(register.objections(candidate, claims))
  const flaws = wanted ? flawsOf(wanted).sort((a, b) => (a.text < b.text ? -1 : 1)) : []
  const fallback = previous && flawsOf(previous).length === 0 ? previous : undefined
  const reading = (flaws.length === 0 ? wanted : fallback)?.reading
  // A site that is not served gains no name. But a typing error or a pause must not cost it those that it has.
  const names = reading?.site.names ?? held
  register.grant(candidate, names)
  const { tokenSha256 } = reading ?? wanted?.reading ?? {}
  return { reference, isAuthorised, reading, names, tokenSha256, flaws, warnings: wanted?.reading.warnings ?? [] }
}

function withOverlaps(verdict: Verdict, candidate: Candidate, register: NameRegister): Verdict {
  const warnings = verdict.names.filter(isWildcard).flatMap((name) => {
    const overlap = register.overlapOf(name, candidate)
    const outcome = 'The site keeps it, but could not take it anew.'
    return overlap ? `${quoted(name)} ${overlap}. ${outcome} ${howToAuthorise(candidate)}` : []
  })
  return warnings.length > 0 ? { ...verdict, warnings: [...verdict.warnings, ...warnings] } : verdict
}

/**
 * A name that a site no longer asks for is free in the same plan, so that two sites can swap theirs. If that site's
 * change is then rejected, it needs the name after all, and another round is judged in which it keeps it.
 */
function settleNames(candidates: readonly Candidate[], review: Review): Verdict[] {
  const stillWanted = ({ held, wanted }: Candidate): string[] => held.filter((name) => namesOf(wanted).includes(name))
  const givesUpNames = (site: Candidate): boolean =>
    site.wanted?.flaws.length === 0 && stillWanted(site).length < site.held.length
  const movers = new Set(candidates.filter(givesUpNames))
  for (let round = 1; ; round += 1) {
    if (round === MAX_ROUNDS) movers.clear()
    const register = registerOf(candidates, review, (site) => (movers.has(site) ? stillWanted(site) : site.held))
    const judged = candidates.map((site) => ({ site, verdict: judge(site, register) }))
    const stuck = judged.filter(({ site, verdict }) => movers.has(site) && verdict.flaws.length > 0)
    if (stuck.length === 0) return judged.map(({ site, verdict }) => withOverlaps(verdict, site, register))
    for (const { site } of stuck) movers.delete(site)
  }
}

/** The started sites come oldest first, which settles who gets a free name. */
export async function reviewSites(input: PlanInput, review: Review): Promise<Verdict[]> {
  const candidates = await readCandidates(input, review)
  rejectExcess(candidates)
  withdrawNames(candidates, review)
  return settleNames(candidates, review)
}

/** The nodes must know the names of these, or their visitors would reach the site of a wildcard. */
export function suspendedSites(verdicts: readonly Verdict[]): Site[] {
  const sites = verdicts
    .filter(({ reading, names }) => !reading && names.length > 0)
    .map(({ reference, names }): Site => ({ reference, names, suspended: true }))
  const excess = excessOf(sites, (site) => roomFor(JSON.stringify(site)), ROOM_FOR_SUSPENDED)
  return sites.filter((site) => !excess.has(site))
}
