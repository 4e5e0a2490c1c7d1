import { readFile } from 'node:fs/promises'
import { type Credential, credentialStatus, ensureCertificate } from '#pki/credential'
import { describeError } from '#runtime/errors'
import { writeAtomically } from '#runtime/system/atomic-write'
import { exists } from '#runtime/system/files'
import { backoff, MINUTE, SECOND } from '#runtime/time'
import { discardIfRevoked } from '../enrolment.ts'
import { makeOwnedDirectory } from '../sandbox/directories.ts'
import type { PartitionRecord } from '../state/records.ts'
import type { NodeContext } from './node-context.ts'

/** The files stay the agent's, and the partition's group may read them. */
function credentialOf({ layout }: NodeContext, { assignment, user }: PartitionRecord): Credential {
  const owner = user && { uid: 0, gid: user.gid }
  const fileOptions = { owner, mode: owner ? 0o640 : 0o600 }
  return { ...layout.instanceTls(assignment.partition), subject: { name: assignment.guid }, fileOptions }
}

/**
 * Makes sure that an instance has a key and a usable certificate. The certificate is renewed when that is due, or when
 * it lacks one of the hosts.
 */
export async function certifyInstance(node: NodeContext, record: PartitionRecord, hosts?: string[]): Promise<void> {
  const { layout, master, caFile, log } = node
  const { guid, partition } = record.assignment
  const credential = credentialOf(node, record)
  await makeOwnedDirectory(layout.credentials(partition), credential.fileOptions?.owner)
  await writeAtomically(layout.instanceTls(partition).caFile, await readFile(caFile), credential.fileOptions)

  await discardIfRevoked(node, credential)
  try {
    await ensureCertificate({ ...credential, subject: { name: guid, hosts } }, (csr) =>
      master.instanceCertificate(guid, csr),
    )
  } catch (error) {
    if ((await credentialStatus(credential)) === 'unusable') throw error
    log.warn(`Could not renew the certificate of ${guid}, which is still valid: ${describeError(error)}`)
  }
}

/** Replaces an unusable certificate between two runs of the profile, such as one from a CA whose clock was ahead. */
export class CertificateChecker {
  private replacements = 0
  private nextTryAt = 0

  constructor(private readonly node: NodeContext) {}

  async check(record: PartitionRecord): Promise<void> {
    const credential = credentialOf(this.node, record)
    if (!(await exists(credential.certFile))) return
    if ((await credentialStatus(credential)) !== 'unusable') {
      this.replacements = 0
      return
    }
    if (performance.now() < this.nextTryAt) return
    try {
      await certifyInstance(this.node, record)
      this.replacements += 1
    } catch (error) {
      this.node.log.warn(`Could not replace the certificate of ${record.assignment.guid}: ${describeError(error)}`)
    }
    // While a clock stays wrong, each new certificate is unusable too, and the CA issues only 100 a day.
    this.nextTryAt = performance.now() + backoff(this.replacements + 1, 5 * SECOND, 30 * MINUTE)
  }
}
