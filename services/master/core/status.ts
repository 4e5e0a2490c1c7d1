import type { Status } from '#types/service'
import type { InstanceRow } from './tables.ts'

export interface Standing {
  status: Status
  message: string
}

/** A report counts only while it speaks of what is wanted now. */
export function standingOf(instance: InstanceRow): Standing {
  const { computer, host, status, message } = instance
  if (!computer) return { status: 'pending', message }
  if (instance.reported_revision === instance.revision) return { status, message }
  const deployer = host ? `its host ${host}` : computer
  const task = instance.state === 'destroyed' ? 'wipe its partition' : 'apply this request'
  return { status: 'pending', message: `Waiting for ${deployer} to ${task}.` }
}

export function overallStatus(statuses: readonly Status[]): Status {
  if (statuses.includes('error')) return 'error'
  return statuses.includes('pending') ? 'pending' : 'ok'
}
