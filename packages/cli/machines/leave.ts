import { rm } from 'node:fs/promises'
import { AgentClient } from '#client/apis/agent'
import { withClient } from '#client/transport/connection'
import { describeError, UserError } from '#runtime/errors'
import { formatCount } from '#runtime/formats/units'
import { exists } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { removeAddresses } from '#services/node/network/addresses'
import { removePrivateNetwork } from '#services/node/network/private-network'
import { NodeLayout } from '#services/node/state/layout'
import { lockNode } from '#services/node/state/lock'
import { NodeRecords } from '#services/node/state/records'
import { stopServices } from '#services/node/supervisor/without-agent'
import { note, print } from '../terminal/output.ts'
import { requireConfirmation } from '../terminal/prompt.ts'
import { computerOf, type JoinSettings, joinedCaFile, joinSettingsIn } from './node.ts'
import { removeNodeUnits } from './systemd.ts'

interface LeaveOptions {
  dir: string
  purge?: boolean
  yes?: boolean
}

async function countInstances(layout: NodeLayout): Promise<number> {
  if (!(await exists(layout.path('node.sqlite')))) return 0
  const records = await NodeRecords.open(layout.path('node.sqlite'))
  try {
    return (await records.partitions()).filter(({ assignment }) => assignment.state !== 'destroyed').length
  } finally {
    await records.close()
  }
}

async function confirm(layout: NodeLayout, options: LeaveOptions): Promise<void> {
  const count = await countInstances(layout)
  const warnings = [
    ...(count > 0
      ? [`This stops ${formatCount(count, 'instance')} here. "slapstack computer drain" moves them first.`]
      : []),
    ...(options.purge ? [`This deletes all data in ${layout.root}.`] : []),
  ]
  if (warnings.length > 0) await requireConfirmation(options, warnings.join(' '), 'Nothing was changed.')
}

/** A machine must be able to leave a master that is gone, so a failure only says what is left to do. */
async function tellMaster(layout: NodeLayout, { masterUrl }: JoinSettings): Promise<void> {
  if (!(await exists(layout.computerCredential.certFile))) return
  const computer = await computerOf(layout)
  const tls = { ca: { file: joinedCaFile(layout.root) }, credential: layout.computerCredential }
  await withClient(new AgentClient(masterUrl, tls), (master) => master.leave(computer)).catch((error) =>
    note(
      `Warning: the master was not told. ${describeError(error)} Run "slapstack computer remove ${computer}" there.`,
    ),
  )
}

/** Undoes what "slapstack join" did. The settings go last, so that an interrupted run can be repeated. */
export async function leaveCluster(options: LeaveOptions): Promise<void> {
  const { dir, purge } = options
  const layout = new NodeLayout(dir)
  const file = joinSettingsIn(dir)
  const settings = await file.read()
  if (!settings && !(purge && (await exists(layout.path('node.sqlite'))))) {
    throw new UserError({
      code: 'NOT_JOINED',
      message: `${dir} has joined no master.`,
      remedy: 'Name its folder with --dir.',
    })
  }
  await confirm(layout, options)
  await removeNodeUnits(dir)
  const unlock = lockNode(layout)
  try {
    await stopServices(dir)
    if (settings) await tellMaster(layout, settings)
    if (settings?.network) await removePrivateNetwork(layout)
    if (settings?.interface) await removeAddresses(settings.address, settings.interface)
    for (const path of [...Object.values(layout.computerCredential), joinedCaFile(dir), file.path])
      await rm(path, { force: true })
    await removeTree(layout.path('credentials'))
  } finally {
    unlock()
  }
  if (purge) await removeTree(dir)
  const data = purge ? 'Its data is deleted.' : `Its data stays in ${dir}, and "slapstack leave --purge" deletes that.`
  print(`This machine has left the cluster. ${data} The system packages stay installed.`)
}
