import type { Status } from '#types/service'
import type { Instance } from '../store/tables.ts'

export interface InstanceStatus {
  status: Status
  message: string
}

/** A report counts only while it speaks of what is wanted now. */
export function currentStatusOf(instance: Instance): InstanceStatus {
  const { computer, host, status, message } = instance
  if (!computer) return { status: 'pending', message: 'Waiting for a place.' }
  if (instance.reported_revision === instance.revision) return { status, message }
  const deployer = host ? `its host ${host}` : computer
  const task = instance.state === 'destroyed' ? 'wipe its partition' : 'apply this request'
  return { status: 'pending', message: `Waiting for ${deployer} to ${task}.` }
}

/** An instance that nobody requests is no part of what was asked for. */
export function overallStatus(tree: readonly Instance[]): Status {
  const statuses = tree.filter(({ requested }) => requested).map((member) => currentStatusOf(member).status)
  if (statuses.includes('error')) return 'error'
  return statuses.includes('pending') ? 'pending' : 'ok'
}
