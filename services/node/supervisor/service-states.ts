import { SERVICE_FOLDERS } from '#types/names'
import type { Executable } from '#types/profile-run'
import type { NodeLayout } from '../state/layout.ts'
import { lastLines } from '../state/log-reader.ts'
import { logFile, programName } from './config.ts'
import { type KeeperStatus, readStatus } from './keeper-status.ts'

/** Matches a line that `Keeper.log` in keeper.py has written. */
const KEEPER_LINE = /\[slapstack .*\n/

/** All that is needed to find a partition's programs and their logs. */
export interface SupervisedPartition {
  layout: NodeLayout
  partition: string
  executables: Executable[]
}

export interface ServiceState {
  service: Executable
  status: KeeperStatus | undefined
}

export function serviceStates({ layout, partition, executables }: SupervisedPartition): Promise<ServiceState[]> {
  const services = executables.filter(({ folder }) => SERVICE_FOLDERS.includes(folder))
  return Promise.all(
    services.map(async (service) => ({ service, status: await readStatus(layout, programName(partition, service)) })),
  )
}

export async function describeExit(
  { layout, partition }: SupervisedPartition,
  { service, status }: ServiceState,
): Promise<string> {
  const { text } = await lastLines(logFile(layout, partition, service), 10)
  // The keeper writes a line of its own at each exit, so the failed run's output lies before the last such line.
  const runs = text.split(KEEPER_LINE)
  const output = (runs.at(-2) ?? text).trim().split('\n').slice(-3).join('\n').slice(-600)
  return `The service ${service.name} ${status?.cause}${output ? `: ${output}` : '.'}`
}
