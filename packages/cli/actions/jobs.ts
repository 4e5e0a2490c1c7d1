import { describeJob, isIncomplete } from '#client/workflows/job-results'
import { jobGoesOn, waitForJob, waitUntilEnded } from '#client/workflows/job-waiting'
import type { JobView } from '#types/job'
import { note, paint, paragraphs, type TerminalText } from '../terminal/output.ts'
import { tableOrMessage } from '../terminal/tables.ts'
import type { CommandContext } from './context.ts'

const TONES = { running: 'pending', done: 'ok', failed: 'error', cancelled: 'warning' } as const

/** Shows the progress of a job until it is done. Ctrl-C ends only this command, and says so. */
export async function followJob(
  { master, waitOptions }: CommandContext,
  { id }: Pick<JobView, 'id'>,
): Promise<JobView> {
  function interrupt(): void {
    note(jobGoesOn(id))
    // This handler runs only once, so the second signal ends the process in the way that a shell expects.
    process.kill(process.pid, 'SIGINT')
  }
  process.once('SIGINT', interrupt)
  try {
    return await waitForJob(master, id, waitOptions)
  } finally {
    process.off('SIGINT', interrupt)
  }
}

function jobTable(jobs: readonly JobView[]): TerminalText {
  const rows = jobs.map((job) => [
    job.id,
    job.kind,
    job.subject,
    job.owner,
    job.startedAt,
    isIncomplete(job) ? paint('warning', `${job.state}, in part`) : paint(TONES[job.state], job.state),
  ])
  return tableOrMessage(['ID', 'KIND', 'SUBJECT', 'OWNER', 'STARTED AT', 'STATE'], rows, 'There are no jobs.')
}

function showJob({ show }: CommandContext, job: JobView): void {
  show(job, paragraphs(jobTable([job]), describeJob(job)))
}

export async function listJobsCommand({ master, show }: CommandContext): Promise<void> {
  const jobs = await master.jobs()
  const running = jobs.filter(({ state }) => state === 'running')
  show(jobs, paragraphs(jobTable(jobs), running.map((job) => `${job.id}: ${describeJob(job)}`).join('\n')))
}

export async function showJobCommand(context: CommandContext, id: string): Promise<void> {
  showJob(context, await context.master.job(id))
}

export async function waitForJobCommand(context: CommandContext, id: string): Promise<void> {
  const job = await followJob(context, { id })
  showJob(context, job)
  if (isIncomplete(job)) process.exitCode = 1
}

export async function cancelJobCommand(context: CommandContext, id: string): Promise<void> {
  const { master, flags, waitOptions } = context
  const job = await master.cancelJob(id)
  showJob(context, flags.wait ? await waitUntilEnded(master, id, waitOptions) : job)
}
