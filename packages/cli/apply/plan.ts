import { looksSecret } from '#client/secrets'
import type { TextMap } from '#types/common'
import type { ServiceView } from '#types/service'
import type { Wish } from './service-file.ts'

/** A value that is absent is null, and a secret is not shown. */
export interface Difference {
  field: string
  from: string | null
  to: string | null
}

export interface Step {
  action: 'create' | 'update' | 'destroy' | 'keep' | 'refuse'
  wish: Wish
  differences: Difference[]
}

type Present = Pick<ServiceView, 'release' | 'type' | 'shared' | 'state' | 'parameters' | 'sla' | 'open'>

/** "site reset-token" sets these, so no file holds them. */
const KEPT_PARAMETERS = ['key-token-sha256', 'master-key-token-sha256']
const FIXED_FIELDS = ['type', 'shared']

function flattened({ parameters, sla, release, type, shared, state, open }: Present): Map<string, string> {
  const under = (prefix: string, map: TextMap): [string, string][] =>
    Object.entries(map).map(([key, value]) => [`${prefix}.${key}`, value])
  const own = Object.entries({ release, type, shared: `${shared}`, state, open: `${open}` })
  return new Map([...own, ...under('parameters', parameters), ...under('sla', sla)])
}

function differencesBetween(present: Present, wanted: Present): Difference[] {
  const [before, after] = [flattened(present), flattened(wanted)]
  function shown(field: string, value: string | undefined): string | null {
    if (!value) return value ?? null
    return looksSecret(field.replace(/^\w+\./, ''), value) ? '(secret)' : value
  }
  return [...new Set([...before.keys(), ...after.keys()])]
    .filter((field) => before.get(field) !== after.get(field))
    .map((field) => ({ field, from: shown(field, before.get(field)), to: shown(field, after.get(field)) }))
}

function creation(wish: Wish): Step {
  const usual: Present = {
    release: '',
    type: 'default',
    shared: false,
    state: 'started',
    parameters: {},
    sla: {},
    open: false,
  }
  const differences = differencesBetween(usual, { ...wish.request, open: wish.open ?? false })
  return { action: 'create', wish, differences: differences.map((difference) => ({ ...difference, from: null })) }
}

function stepFor(given: Wish, present: Present | undefined): Step {
  if (given.request.state === 'destroyed') return { action: present ? 'destroy' : 'keep', wish: given, differences: [] }
  if (!present) return creation(given)

  const kept = Object.entries(present.parameters).filter(([key]) => KEPT_PARAMETERS.includes(key))
  const request = { ...given.request, parameters: { ...Object.fromEntries(kept), ...given.request.parameters } }
  const wish = { ...given, request }
  const differences = differencesBetween(present, { ...request, open: wish.open ?? present.open })
  const fixed = differences.filter(({ field }) => FIXED_FIELDS.includes(field))
  if (fixed.length > 0) return { action: 'refuse', wish, differences: fixed }
  return { action: differences.length > 0 ? 'update' : 'keep', wish, differences }
}

/** Hosts come before their sites, and nothing is destroyed before all else has worked. */
function rankOf({ action, wish }: Step): number {
  if (action === 'destroy') return wish.request.shared ? 2 : 3
  return wish.request.shared ? 1 : 0
}

/** Services that the file does not name are left alone. */
export function plan(wishes: readonly Wish[], present: ReadonlyMap<string, Present | undefined>): Step[] {
  return wishes.map((wish) => stepFor(wish, present.get(wish.title))).sort((a, b) => rankOf(a) - rankOf(b))
}
