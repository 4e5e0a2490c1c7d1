import { removeTree } from '#runtime/system/remove-tree'
import type { Sandbox } from '../sandbox/sandbox.ts'
import type { PartitionRecord } from '../state/records.ts'
import { forgetKeepers } from '../supervisor/keeper-status.ts'
import type { NodeContext } from './node-context.ts'

/** Deletes all that a stopped instance has left. Its record goes last, so that an interrupted wipe is repeated. */
export async function wipePartition(
  node: NodeContext,
  { assignment }: PartitionRecord,
  sandbox: Sandbox,
): Promise<void> {
  const { layout, records, log } = node
  const { guid, partition } = assignment
  await removeTree(layout.partition(partition))
  await removeTree(layout.credentials(partition))
  await removeTree(layout.logs(partition))
  const failure = await sandbox.destroy()
  if (failure) log.warn(failure)
  await forgetKeepers(layout, partition)
  await records.forgetPartition(partition)
  log.info(`Wiped ${guid} from ${partition}`)
}
