// A floor is what the product meets today, with room for noise, so a miss is a regression. An aim is only reported.

function bounded(value, { floor, aim }, describe, meets) {
  if (!Number.isFinite(floor)) throw new Error('A target needs a floor.')
  if (aim !== undefined && !meets(aim, floor)) throw new Error(`The aim ${aim} is easier than its floor ${floor}.`)
  const check = (limit) => ({ text: describe(limit), met: meets(value, limit) })
  return { floor: check(floor), aim: aim === undefined ? undefined : check(aim) }
}

export function atMost(value, limits, unit = '') {
  const describe = (limit) => `at most ${limit}${unit}`
  return bounded(value, limits, describe, (figure, limit) => figure <= limit)
}

export function atLeast(value, limits, unit = '') {
  const describe = (limit) => `at least ${limit}${unit}`
  return bounded(value, limits, describe, (figure, limit) => figure >= limit)
}

/** A floor that no noise excuses, such as "no request fails". */
export const always = (text, met) => ({ floor: { text, met } })

/** Returns the texts of the table's two columns, and whether the run fails. */
export function summarizeTargets(targets) {
  const checks = (kind) => targets.flatMap((target) => target[kind] ?? [])
  const describe = (kind, miss) =>
    checks(kind)
      .map(({ text, met }) => `${text}: ${met ? 'met' : miss}`)
      .join('; ')
  return {
    floor: describe('floor', 'MISSED'),
    aim: describe('aim', 'not reached'),
    fails: checks('floor').some(({ met }) => !met),
  }
}
