import { X509Certificate } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { UserError } from '#runtime/errors'
import { commonName } from '#runtime/http/tls'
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

export type JoinSettings = Pick<
  NodeOptions,
  'masterUrl' | 'address' | 'interface' | 'capability' | 'singleUser' | 'network'
>

/** Returns the file in which "slapstack join" stores the node's settings. Format 1 had no private network. */
export function joinSettingsIn(dir: string): StateFile<JoinSettings> {
  return new StateFile(join(dir, 'node.json'), 2)
}

export function joinedCaFile(dir: string): string {
  return join(dir, 'service-ca.crt')
}

export async function computerOf(layout: NodeLayout): Promise<string> {
  return commonName(new X509Certificate(await readFile(layout.computerCredential.certFile)))
}

export function hasPrivateNetwork(): UserError {
  return new UserError({
    code: 'BAD_ADDRESS',
    message: 'This cluster has a private network, which gives each partition a user and an address of its own.',
    remedy: 'Leave out --address, --interface and --single-user.',
  })
}

/** Starts the agent. An option that is given wins over a stored setting. */
export async function runNode(given: Partial<NodeOptions> & { dir: string }): Promise<RunningService> {
  const stored = await joinSettingsIn(given.dir).read()
  const { masterUrl, caFile, address, ...rest } = {
    ...(stored && { ...stored, caFile: joinedCaFile(given.dir) }),
    ...given,
  }
  const readOpenPorts = async (): Promise<string[]> =>
    (await joinSettingsIn(given.dir).read())?.network?.openPorts ?? []
  if (rest.network && given.address) throw hasPrivateNetwork()
  if (masterUrl && caFile && address)
    return startNode({ ...rest, masterUrl, caFile, address: expandAddresses(address), readOpenPorts })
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

/** Opens or closes one of the machine's own ports. A running agent reads its settings again within seconds. */
export async function setPortOpen(ports: string, isOpen: boolean, { dir }: { dir: string }): Promise<void> {
  const file = joinSettingsIn(dir)
  const settings = await file.read()
  if (!settings?.network) {
    const remedy = 'slapstack sets up a firewall only on a node in a private network. Name its folder with --dir.'
    throw new UserError({ code: 'NO_NODE', message: `${dir} holds no such node.`, remedy })
  }
  const others = settings.network.openPorts.filter((open) => open !== ports)
  const openPorts = isOpen ? [...others, ports] : others
  await file.write({ ...settings, network: { ...settings.network, openPorts } })
  print(
    `Beside SSH and the cluster's own, these ports are open within a few seconds: ${openPorts.join(', ') || 'none'}.`,
  )
}
