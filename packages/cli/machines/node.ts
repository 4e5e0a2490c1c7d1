import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import { StateFile } from '#runtime/storage/state-file'
import { exists } from '#runtime/system/files'
import type { RunningService } from '#runtime/system/service'
import { type NodeOptions, startNode } from '#services/node/main'
import { vacate } from '#services/node/partition/vacate'
import { NodeLayout } from '#services/node/state/layout'
import { lockNode } from '#services/node/state/lock'
import { stopServices } from '#services/node/supervisor/without-agent'
import { print } from '../terminal/output.ts'
import { expandAddresses } from './address-ranges.ts'

export type JoinSettings = Pick<NodeOptions, 'masterUrl' | 'address' | 'interface' | 'capability' | 'singleUser'>

/** Returns the file in which "slapstack join" stores the node's settings. */
export function joinSettingsIn(dir: string): StateFile<JoinSettings> {
  return new StateFile(join(dir, 'node.json'), 1)
}

export function joinedCaFile(dir: string): string {
  return join(dir, 'service-ca.crt')
}

/** Starts the agent. An option that is given wins over a stored setting. */
export async function runNode(given: Partial<NodeOptions> & { dir: string }): Promise<RunningService> {
  const stored = await joinSettingsIn(given.dir).read()
  const { masterUrl, caFile, address, ...rest } = {
    ...(stored && { ...stored, caFile: joinedCaFile(given.dir) }),
    ...given,
  }
  if (masterUrl && caFile && address)
    return startNode({ ...rest, masterUrl, caFile, address: expandAddresses(address) })
  throw new UserError({
    code: 'NOT_JOINED',
    message: `${given.dir} has joined no master.`,
    remedy: 'Run "slapstack join", or give all of --master-url, --ca-file and --address.',
  })
}

async function withoutAgent(dir: string, work: (layout: NodeLayout) => Promise<void>): Promise<void> {
  const layout = new NodeLayout(dir)
  if (!(await exists(layout.path('node.sqlite')))) {
    throw new UserError({ code: 'NO_NODE', message: `${dir} holds no node.`, remedy: 'Name its folder with --dir.' })
  }
  const unlock = lockNode(layout)
  await work(layout).finally(unlock)
}

export function stopNode({ dir }: { dir: string }): Promise<void> {
  return withoutAgent(dir, () => stopServices(dir))
}

export function vacatePartition(id: string, { dir }: { dir: string }): Promise<void> {
  return withoutAgent(dir, async (layout) => print(`${id} is free. Its data lies in ${await vacate(layout, id)}.`))
}
