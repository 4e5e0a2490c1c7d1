import { holdsPrivateKey } from '#client/secrets'
import type { ParameterValidator, Violation } from '#profile/schemas/validation'
import { describeError } from '#runtime/errors'
import type { TextMap } from '#types/common'

const PRIVATE_KEY_REFUSAL =
  'A private key must not reach the master. Remove it: a certificate is uploaded with "slapstack site cert".'

function runValidator(validator: ParameterValidator | undefined, parameters: TextMap): Violation[] {
  try {
    return validator?.(parameters).violations ?? []
  } catch (error) {
    return [{ key: '', text: describeError(error) }]
  }
}

/**
 * Returns the violations that keep `wanted` from being saved. A violation that the stored parameters already have does
 * not block a change to another parameter.
 */
export function blockingViolations(
  validator: ParameterValidator | undefined,
  stored: TextMap | undefined,
  wanted: TextMap,
  changes: TextMap,
): Violation[] {
  const known = stored ? runValidator(validator, stored).map(({ text }) => text) : []
  const privateKeys = Object.entries(changes).flatMap(([key, value]) =>
    holdsPrivateKey(value) ? { key, text: PRIVATE_KEY_REFUSAL } : [],
  )
  return [
    ...privateKeys,
    ...runValidator(validator, wanted).filter(({ key, text }) => Object.hasOwn(changes, key) || !known.includes(text)),
  ]
}
