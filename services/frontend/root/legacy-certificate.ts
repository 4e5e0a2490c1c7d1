import { readBundle } from '#pki/bundle/bundle'
import { UserError } from '#runtime/errors'
import { HOUR } from '#runtime/time'
import type { Ledger, Memo } from './ledger.ts'
import type { ParameterReader } from './parameters.ts'

interface LegacyKeys {
  certificate: string
  key: string
  chain: string
  /** The published key that replaces these parameters. */
  successor: string
  mismatch: string
}

export const SITE_KEYS: LegacyKeys = {
  certificate: 'ssl_crt',
  key: 'ssl_key',
  chain: 'ssl_ca_crt',
  successor: 'key-upload-url',
  mismatch: 'slave ssl_key and ssl_crt does not match',
}

export const FRONTEND_KEYS: LegacyKeys = {
  certificate: 'apache-certificate',
  key: 'apache-key',
  chain: 'apache-ca-certificate',
  successor: 'master-key-upload-url',
  mismatch: 'apache-key and apache-certificate does not match',
}

type BundleCheck = { pem: string; warnings: string[] } | { code: string; cause: string }

async function checkBundle(texts: string[], now: number): Promise<Memo<BundleCheck>> {
  try {
    const { pem, warnings, expiresAt } = await readBundle({ files: texts.map((text) => Buffer.from(text)) }, now)
    return { value: { pem, warnings }, until: expiresAt }
  } catch (error) {
    if (!(error instanceof UserError)) throw error
    return { value: { code: error.code, cause: error.message.replace(' Nothing was stored.', '') }, until: now + HOUR }
  }
}

/** Reads a key and its certificates that were given as parameters, and so have passed through the master. */
export async function readLegacyBundle(
  parameters: ParameterReader,
  keys: LegacyKeys,
  ledger: Ledger,
): Promise<string | undefined> {
  const given = [keys.key, keys.certificate, keys.chain].filter((name) => parameters.text(name))
  if (given.length === 0) return undefined
  for (const name of given) parameters.warnings.push(`${name} is obsolete, please use ${keys.successor}`)
  if (!given.includes(keys.certificate) || !given.includes(keys.key)) {
    const text = `${given.at(-1)} is present, so ${keys.certificate} and ${keys.key} are required`
    parameters.refuse(text, 'Give both, or neither.')
    return undefined
  }

  const texts = given.map((name) => parameters.text(name))
  const result = await ledger.memoize(['bundle', texts], () => checkBundle(texts, ledger.now))
  if ('pem' in result) {
    parameters.warnings.push(...result.warnings.map((warning) => `${keys.certificate}: ${warning}`))
    return result.pem
  }
  // An expiry must not take a site off the web, least of all a site that has an uploaded certificate by now.
  if (['EXPIRED', 'NOT_YET_VALID'].includes(result.code)) {
    parameters.warnings.push(`${keys.certificate} is not served. ${result.cause}`)
  } else {
    parameters.refuse(keys.mismatch, result.cause)
  }
  return undefined
}
