import { runProgram } from '#runtime/system/programs'
import { SECOND } from '#runtime/time'
import type { BundleItem } from './item.ts'
import { findItems } from './items.ts'
import { locked } from './refusals.ts'

/** A file names its own number of rounds, so opening it can take any time. */
const TIME_LIMIT_MS = 5 * SECOND

/** Each is tried in turn. Windows and older tools write PKCS#12 with ciphers that OpenSSL 3 calls legacy. */
const COMMANDS: Partial<Record<BundleItem['kind'], string[][]>> = {
  pkcs12: [
    ['pkcs12', '-nodes'],
    ['pkcs12', '-nodes', '-legacy'],
  ],
  'encrypted-pem-key': [['pkey']],
  'encrypted-der-key': [['pkcs8', '-inform', 'DER']],
}

export function isLocked({ kind }: BundleItem): boolean {
  return kind in COMMANDS
}

/** openssl does this: it knows every cipher in use, and as a process of its own it cannot hold up the server. */
export async function unlock({ kind, bytes }: BundleItem, passphrase: string | undefined): Promise<BundleItem[]> {
  // Any user of the machine can read a command line, but not an environment.
  const env = { PATH: process.env.PATH, PASSPHRASE: passphrase?.replaceAll('\0', '') ?? '' }
  const deadline = performance.now() + TIME_LIMIT_MS
  for (const command of COMMANDS[kind] ?? []) {
    const options = { env, input: bytes, capture: true, timeoutMs: Math.max(1, deadline - performance.now()) }
    const { failure, output, log } = await runProgram(['openssl', ...command, '-passin', 'env:PASSPHRASE'], options)
    if (failure?.endsWith('status 127')) throw new Error(`openssl is not installed: ${log}`)
    if (!failure) return findItems([Buffer.from(output)]).filter((item) => !isLocked(item))
  }
  throw locked(kind === 'pkcs12', Boolean(passphrase))
}
