import { readCertificates } from '#pki/trust'
import { endOf, renewalStatusOf, startOf } from '#pki/validity'
import { describeError } from '#runtime/errors'
import { readUserFile } from '#runtime/system/user-file'
import { formatDate } from '#runtime/time'
import type { Diagnostic } from './diagnostic.ts'

/**
 * Checks a certificate file. The file may hold several, as a CA's does during a rollover, and one valid certificate is
 * enough.
 */
export async function checkCertificate(name: string, path: string, remedy: string, now: number): Promise<Diagnostic> {
  const about = { topic: 'certificate', name } as const
  try {
    const all = readCertificates(await readUserFile(path, 1024 * 1024), path)
    const last = all.reduce((one, other) => (endOf(other) > endOf(one) ? other : one))
    const end = formatDate(endOf(last))
    if (all.some((certificate) => renewalStatusOf(certificate, now) !== 'unusable')) {
      return { ...about, status: 'ok', found: `valid until ${end}` }
    }
    if (startOf(last) <= now) return { ...about, status: 'error', found: `${path} expired at ${end}.`, remedy }
    const found = `${path} is valid only from ${formatDate(startOf(last))}, and it is ${formatDate(now)} here.`
    return { ...about, status: 'error', found, remedy: 'Set this clock: "timedatectl set-ntp true".' }
  } catch (error) {
    return { ...about, status: 'error', found: describeError(error), remedy }
  }
}
