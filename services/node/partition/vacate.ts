import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import { renameDurably } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { unlessMissing } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { sharedMemoryOf } from '../sandbox/host.ts'
import { endProcessesOf } from '../sandbox/users.ts'
import type { NodeLayout } from '../state/layout.ts'
import { NodeRecords } from '../state/records.ts'
import { forgetKeepers } from '../supervisor/keeper-status.ts'
import { withSupervisor } from '../supervisor/without-agent.ts'

/** Stops a partition's instance, moves its data aside and forgets it. Returns where the data lies. */
export async function vacate(layout: NodeLayout, id: string): Promise<string> {
  const records = await NodeRecords.open(layout.path('node.sqlite'))
  try {
    const record = (await records.partitions()).find(({ assignment }) => assignment.partition === id)
    if (!record) {
      const remedy = '"slapstack status" names those that hold an unknown one.'
      throw new UserError({ code: 'NO_INSTANCE', message: `${JSON.stringify(id)} holds no instance.`, remedy })
    }
    await withSupervisor(layout.root, async (supervisor) => {
      if (await supervisor.isRunning()) await supervisor.stopPrograms(id)
    })
    if (record.user) await endProcessesOf(record.user)

    const { guid, born } = record.assignment
    const kept = layout.path('vacated', `${guid}-${born}`)
    await ensureDirectory(layout.path('vacated'))
    await unlessMissing(renameDurably(layout.partition(id), kept))
    await unlessMissing(renameDurably(layout.logs(id), `${kept}-logs`))
    await removeTree(layout.credentials(id))
    await removeTree(layout.path('sandboxes', id))
    await removeTree(join(sharedMemoryOf(layout), id))
    await forgetKeepers(layout, id)
    await records.forgetPartition(id)
    return kept
  } finally {
    await records.close()
  }
}
