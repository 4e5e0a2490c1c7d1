/**
 * An encrypted file names its own number of iterations, so opening it can take any time. A child process with a time
 * limit does the work, so that no upload holds up the server. The passphrase goes to the child through a pipe or its
 * environment, because any user of the machine can read a command line.
 */

import { Semaphore } from '#runtime/async/semaphore'
import { programFile } from '#runtime/installation'
import { type CommandLine, describeFailure, runProgram } from '#runtime/system/programs'
import { SECOND } from '#runtime/time'
import type { Pkcs12Job } from '../pkcs12/child.ts'
import type { Pkcs12Result } from '../pkcs12/read.ts'
import { findItems } from './find-items.ts'
import type { BundleItem } from './item.ts'
import { MAX_CERTIFICATES, MAX_PRIVATE_KEYS } from './limits.ts'
import * as refusals from './refusals.ts'

const OPENSSL_TIME_LIMIT_MS = 5 * SECOND
const PKCS12_TIME_LIMIT_MS = 30 * SECOND

/** Each reader is a Node.js process, so their number is limited to bound the memory that they take. */
const pkcs12Readers = new Semaphore(4, PKCS12_TIME_LIMIT_MS)

/** The commands of a kind are tried in turn. OpenSSL 3 has old ciphers only with -legacy. */
const OPENSSL_COMMANDS: Partial<Record<BundleItem['kind'], string[][]>> = {
  pkcs12: [
    ['pkcs12', '-nodes'],
    ['pkcs12', '-nodes', '-legacy'],
  ],
  'encrypted-pem-key': [['pkey']],
  'encrypted-der-key': [['pkcs8', '-inform', 'DER']],
}

export function isEncrypted({ kind }: BundleItem): boolean {
  return kind in OPENSSL_COMMANDS
}

async function decryptWithOpenssl({ kind, bytes }: BundleItem, passphrase: string): Promise<string> {
  const env = { PATH: process.env.PATH, PASSPHRASE: passphrase }
  const deadline = performance.now() + OPENSSL_TIME_LIMIT_MS
  for (const command of OPENSSL_COMMANDS[kind] ?? []) {
    const options = { env, input: bytes, capture: true, timeoutMs: Math.max(1, deadline - performance.now()) }
    const { failure, output, log } = await runProgram(['openssl', ...command, '-passin', 'env:PASSPHRASE'], options)
    if (failure?.endsWith('status 127')) throw new Error(`openssl is not installed: ${log}`)
    if (!failure) return output
  }
  throw refusals.encrypted({ isPkcs12: kind === 'pkcs12', hasPassphrase: passphrase !== '' })
}

async function readPkcs12InChild(file: Buffer, password: string): Promise<Pkcs12Result> {
  const job: Pkcs12Job = { file: file.toString('base64'), password }
  const command: CommandLine = [process.execPath, programFile, 'read-pkcs12']
  const options = { input: JSON.stringify(job), capture: true, timeoutMs: PKCS12_TIME_LIMIT_MS }
  const outcome = await pkcs12Readers.run(() => runProgram(command, options))
  if (outcome.failure?.startsWith('did not end')) throw refusals.slowPkcs12(PKCS12_TIME_LIMIT_MS)
  if (outcome.failure) throw new Error(describeFailure('The reader of PKCS#12', outcome))
  return JSON.parse(outcome.output)
}

async function decryptPkcs12(item: BundleItem, passphrase: string): Promise<string> {
  const result = await readPkcs12InChild(item.bytes, passphrase)
  if ('pem' in result) return result.pem
  switch (result.failure) {
    case 'unknown-algorithm':
      // OpenSSL also knows the rare ones, such as RC4, Camellia and PBMAC1.
      return decryptWithOpenssl(item, passphrase)
    case 'wrong-password':
      throw refusals.encrypted({ isPkcs12: true, hasPassphrase: passphrase !== '' })
    case 'damaged':
      throw refusals.damagedPkcs12()
    case 'too-many-iterations':
      throw refusals.tooManyIterations()
    case 'too-many-keys':
      throw refusals.tooMany('keys', MAX_PRIVATE_KEYS)
    case 'too-many-certificates':
      throw refusals.tooMany('certificates', MAX_CERTIFICATES)
  }
}

/** Returns the keys and the certificates that an encrypted item holds. */
export async function decryptItem(item: BundleItem, given = ''): Promise<BundleItem[]> {
  const passphrase = given.replaceAll('\0', '')
  const pem = await (item.kind === 'pkcs12' ? decryptPkcs12(item, passphrase) : decryptWithOpenssl(item, passphrase))
  return findItems([Buffer.from(pem)]).filter((found) => !isEncrypted(found))
}
