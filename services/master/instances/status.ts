import { withoutControlCharacters } from '#types/common'
import type { Status } from '#types/service'
import type { Member } from '../store/tables.ts'

const MAX_REPORT_LENGTH = 20_000
const MAX_EXCERPT_LENGTH = 600

export interface Standing {
  status: Status
  message: string
}

/** A log's end is where its error stands. */
export function reportText(text: string): string {
  return withoutControlCharacters(text.slice(-MAX_REPORT_LENGTH))
}

export function endOf(report: string): string {
  return report.length > MAX_EXCERPT_LENGTH ? `...${report.slice(-MAX_EXCERPT_LENGTH).toWellFormed()}` : report
}

/** A report counts only while it speaks of what is wanted now. */
export function standingOf(instance: Member): Standing {
  const { computer, host, status, message } = instance
  if (!computer) return { status: 'pending', message: 'Waiting for a place.' }
  if (instance.reported_revision === instance.revision) return { status, message }
  const deployer = host ? `its host ${host}` : computer
  const task = instance.state === 'destroyed' ? 'wipe its partition' : 'apply this request'
  return { status: 'pending', message: `Waiting for ${deployer} to ${task}.` }
}

/** An instance that nobody requests is no part of what was asked for. */
export function overallStatus(tree: readonly Member[]): Status {
  const statuses = tree.filter(({ requested }) => requested).map((member) => standingOf(member).status)
  if (statuses.includes('error')) return 'error'
  return statuses.includes('pending') ? 'pending' : 'ok'
}
