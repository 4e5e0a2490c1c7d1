import { formatDate } from '#runtime/time'

/** Why an instance should leave its computer. */
export type Cause = 'silent' | 'lost' | 'drain'

export type Departure = { action: 'move' | 'replace' } | { action: 'stay'; reason: string }

export interface GroupFacts {
  role: 'active' | 'standby' | 'pbs'
  isAutomatic: boolean
  isPaused: boolean
  /** Whether an operation is under way, or a restored master has not confirmed the active instance. */
  isChanging: boolean
  /** Whether the active instance is down, or has lost its data. This member may then have the best copy. */
  isActiveMissing: boolean
  replaceAfterMs: number
}

export interface InstanceFacts {
  guid: string
  computer: string
  state: 'started' | 'stopped' | 'destroyed'
  isRequested: boolean
  isStateless: boolean
  hasFixedAddress: boolean
  group: GroupFacts | undefined
  cause: Cause
  /** When the computer went down. */
  since: number
}

function stay(reason: string): Departure {
  return { action: 'stay', reason }
}

function bringBack({ cause, computer }: InstanceFacts): string {
  return cause === 'silent' ? ` Bring ${computer} back, or say "slapstack computer lost ${computer}".` : ''
}

function departureOfActive(facts: InstanceFacts, { isAutomatic, isPaused }: GroupFacts): Departure {
  if (facts.cause === 'drain') return stay('It is the active instance. "slapstack switchover" moves it.')
  if (facts.cause === 'silent' && isAutomatic && !isPaused)
    return stay('A standby takes over by itself if one can. Otherwise "slapstack info" says why, and what to do.')
  if (facts.cause === 'silent')
    return stay(`Its failover is not automatic.${bringBack(facts)} That promotes a standby.`)
  return stay('"slapstack takeover --old-is-off" promotes a standby, and "slapstack backup clone" starts from a PBS.')
}

function departureOfMember(facts: InstanceFacts, group: GroupFacts, now: number): Departure {
  if (group.isActiveMissing) return stay('It is replaced only while its active instance serves.')
  if (group.isChanging) return stay('It is replaced once its group has settled on an active instance.')
  if (facts.cause !== 'silent') return { action: 'replace' }
  if (group.isPaused) return stay(`It is not replaced while failover is paused.${bringBack(facts)}`)
  const due = facts.since + group.replaceAfterMs
  if (now >= due) return { action: 'replace' }
  return stay(`It is replaced on another computer at ${formatDate(due)}, unless it is back by then.`)
}

/** Decides whether an instance leaves its computer now. If it stays, the reason says what happens next, or what to do. */
export function decideDeparture(facts: InstanceFacts, now: number): Departure {
  const { guid, computer, state, group, cause } = facts
  if (state === 'destroyed')
    return stay(`It is wiped once ${computer} calls, or forgotten with "slapstack computer remove".`)
  if (!facts.isRequested) return stay('It is no part of its service any more, and its data stays there.')
  if (group && state === 'stopped') return stay('Its service is stopped. Start that, so that a copy can be made.')
  if (group) return group.role === 'active' ? departureOfActive(facts, group) : departureOfMember(facts, group, now)
  if (!facts.isStateless) {
    const loss = cause === 'lost' ? ' Destroy its service, and request it again.' : ''
    return stay(`It has no copy, and has not declared that it needs no data.${bringBack(facts)}${loss}`)
  }
  if (!facts.hasFixedAddress || cause === 'lost') return { action: 'move' }
  return stay(`Its clients know its address. "slapstack instance move ${guid}" moves it, and they must then be told.`)
}
