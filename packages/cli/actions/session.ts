import { X509Certificate } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { createInterface } from 'node:readline/promises'
import { borrow } from '#client/connection'
import type { MasterClient } from '#client/master'
import { standingOf } from '#pki/standing'
import { describeError, UserError } from '#runtime/errors'
import { SECOND } from '#runtime/time'
import { type ClientSettings, connectToMaster, findClientFile, readClientFile } from '../client-file.ts'
import { note, print, printJson } from '../output.ts'
import type { Patience } from '../waiting.ts'

interface CommonFlags {
  cfg?: string
  json?: boolean
  owner?: string
  wait?: boolean
  timeout?: number
  yes?: boolean
}

export interface Session<Flags = object> {
  master: MasterClient
  masterUrl: string
  flags: CommonFlags & Flags
  patience: Patience
  show(value: unknown, text: string): void
}

/** A failure is only noted: the command itself says whether the certificate still serves. */
async function renewIfDue(master: MasterClient, settings: ClientSettings): Promise<void> {
  try {
    if (standingOf(new X509Certificate(await readFile(settings.certFile)), Date.now()) === 'current') return
    const { ensureCertificate } = await import('#pki/credential')
    const holder = { name: (await master.me()).id }
    await ensureCertificate({ ...settings, holder }, (csr) => master.renewCertificate(csr))
  } catch (error) {
    note(`Could not renew ${settings.certFile}: ${describeError(error)}`)
  }
}

export async function withSession(flags: CommonFlags, work: (session: Session) => Promise<void>): Promise<void> {
  const settings = await readClientFile(await findClientFile(flags.cfg))
  const patience = { timeoutMs: (flags.timeout ?? 0) * SECOND, onProgress: note }
  const show = (value: unknown, text: string): void => (flags.json ? printJson(value) : print(text))
  await borrow(connectToMaster(settings, flags.owner), async (master) => {
    await renewIfDue(master, settings)
    await work({ master, masterUrl: settings.masterUrl, flags, patience, show })
  })
}

async function ask(question: string): Promise<boolean> {
  if (!process.stdin.isTTY) return false
  const terminal = createInterface({ input: process.stdin, output: process.stderr })
  try {
    return /^y(es)?$/i.test((await terminal.question(`${question} [y/N] `)).trim())
  } finally {
    terminal.close()
  }
}

/** `loss` completes "This deletes ...". */
export async function requireConsent({ flags }: Session, loss: string): Promise<void> {
  if (flags.yes || (await ask(`This deletes ${loss}. Go on?`))) return
  throw new UserError({
    code: 'NOT_CONFIRMED',
    message: `Nothing was destroyed. This deletes ${loss}.`,
    remedy: 'Add --yes to confirm.',
  })
}
