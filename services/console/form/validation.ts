import { holdsPrivateKey } from '#client/secrets'
import type { ParameterValidator, Violation } from '#profile/schemas/validation'
import { describeError } from '#runtime/errors'
import type { TextMap } from '#types/common'

const NO_KEYS =
  'A private key must not reach the master. Remove it: a certificate is uploaded with "slapstack site cert".'

function judged(judge: ParameterValidator | undefined, parameters: TextMap): Violation[] {
  try {
    return judge?.(parameters).violations ?? []
  } catch (error) {
    return [{ key: '', text: describeError(error) }]
  }
}

/** A flaw that the stored parameters already have does not hold up a change to another. */
export function flawsOf(
  judge: ParameterValidator | undefined,
  stored: TextMap | undefined,
  wanted: TextMap,
  changes: TextMap,
): Violation[] {
  const known = stored ? judged(judge, stored).map(({ text }) => text) : []
  const keys = Object.entries(changes).flatMap(([key, value]) => (holdsPrivateKey(value) ? { key, text: NO_KEYS } : []))
  return [
    ...keys,
    ...judged(judge, wanted).filter(({ key, text }) => Object.hasOwn(changes, key) || !known.includes(text)),
  ]
}
