import { chmod, chown, mkdir, readFile } from 'node:fs/promises'
import { credentialStanding, ensureCertificate } from '#pki/credential'
import { describeError } from '#runtime/errors'
import { type Owner, writeAtomically } from '#runtime/files'
import { discardIfRevoked } from './enrolment.ts'
import type { Node } from './partition.ts'
import type { PartitionRecord } from './records.ts'

/** Its parent is the agent's, so a partition cannot have put a link in its place. */
export async function makeOwnedDirectory(path: string, owner: Owner | undefined): Promise<void> {
  await mkdir(path, { recursive: true, mode: 0o750 })
  if (owner) await chown(path, owner.uid, owner.gid)
  await chmod(path, 0o750)
}

/** The files stay the agent's, and the partition's group may read them. */
export async function certifyInstance(node: Node, { assignment, user }: PartitionRecord): Promise<void> {
  const { layout, master, caFile, log } = node
  const { guid, partition } = assignment
  const owner = user && { uid: 0, gid: user.gid }
  const fileOptions = { owner, mode: owner ? 0o640 : 0o600 }
  const tls = layout.instanceTls(partition)
  await makeOwnedDirectory(layout.credentials(partition), owner)
  await writeAtomically(tls.caFile, await readFile(caFile), fileOptions)

  const credential = { ...tls, holder: { name: guid }, fileOptions }
  await discardIfRevoked(node, credential)
  try {
    await ensureCertificate(credential, (csr) => master.instanceCertificate(guid, csr))
  } catch (error) {
    if ((await credentialStanding(credential)) === 'unusable') throw error
    log.warn(`Could not renew the certificate of ${guid}, which is still valid: ${describeError(error)}`)
  }
}
