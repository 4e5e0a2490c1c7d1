import { X509Certificate } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import type { MasterClient } from '#client/apis/master'
import { withClient } from '#client/transport/connection'
import type { WaitOptions } from '#client/workflows/waiting'
import { renewalStatusOf } from '#pki/validity'
import { describeError, UserError } from '#runtime/errors'
import { splitUrls } from '#runtime/system/address'
import { SECOND } from '#runtime/time'
import type { EnrolmentToken, NewEnrolmentToken } from '#types/identity'
import { type ClientSettings, connectToMaster, findClientFile, readClientFile } from '../credentials/client-file.ts'
import { note, progress, shower, type Text } from '../terminal/output.ts'
import { ask } from '../terminal/prompt.ts'

export interface CommonFlags {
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
  clientFile: string
  flags: CommonFlags & Flags
  patience: WaitOptions
  show(value: unknown, text: Text): void
}

/** A failure is only noted: the command itself says whether the certificate still serves. */
async function renewIfDue(master: MasterClient, settings: ClientSettings): Promise<void> {
  try {
    if (renewalStatusOf(new X509Certificate(await readFile(settings.certFile)), Date.now()) === 'current') return
    const { ensureCertificate } = await import('#pki/credential')
    const holder = { name: (await master.me()).id }
    await ensureCertificate({ ...settings, subject: holder }, (csr) => master.connection.renewCertificate(csr))
  } catch (error) {
    note(`Could not renew ${settings.certFile}: ${describeError(error)}`)
  }
}

export function patienceOf({ timeout = 0 }: CommonFlags): WaitOptions {
  return { timeoutMs: timeout * SECOND, onProgress: note, onWait: progress }
}

export async function withSession(flags: CommonFlags, work: (session: Session) => Promise<void>): Promise<void> {
  const clientFile = await findClientFile(flags.cfg)
  const settings = await readClientFile(clientFile)
  await withClient(connectToMaster(settings, flags.owner), async (master) => {
    await renewIfDue(master, settings)
    await work({
      master,
      masterUrl: settings.masterUrl,
      clientFile,
      flags,
      patience: patienceOf(flags),
      show: shower(flags),
    })
  })
}

/** A master knows only its own URL, and a client file can name all replicas. */
export async function invite({ master, masterUrl }: Session, holder: NewEnrolmentToken): Promise<EnrolmentToken> {
  const issued = await master.createEnrolmentToken(holder)
  const urls = splitUrls(masterUrl)
  return urls.length > 1 ? { ...issued, masterUrl: urls.join() } : issued
}

/** `loss` completes "This deletes ...". */
export async function requireConsent({ flags }: Session, loss: string): Promise<void> {
  if (flags.yes || /^\s*y(es)?\s*$/i.test((await ask(`This deletes ${loss}. Go on? [y/N] `)) ?? '')) return
  throw new UserError({
    code: 'NOT_CONFIRMED',
    message: `Nothing was destroyed. This deletes ${loss}.`,
    remedy: 'Add --yes to confirm.',
  })
}
