import { type ReactNode, useEffect } from 'react'
import { describeJob, isIncomplete, jobName } from '#client/workflows/job-results'
import type { JobView } from '#types/job'
import { api } from '../data/api.ts'
import { dismissJob, parseJobIds, useJobs, watchedJobs, watchJob } from '../data/jobs.ts'
import { useStore } from '../data/store.ts'
import { ActionButton } from './actions.tsx'
import { Badge, type BadgeTone } from './badges.tsx'

const LOOKS = {
  running: ['neutral', 'Running'],
  done: ['ok', 'Done'],
  failed: ['error', 'Failed'],
  cancelled: ['neutral', 'Cancelled'],
} as const

function lookOf(job: JobView): readonly [BadgeTone, string] {
  return isIncomplete(job) ? ['warning', 'Done in part'] : LOOKS[job.state]
}

export function JobBadge({ job }: { job: JobView }): ReactNode {
  const [tone, label] = lookOf(job)
  return <Badge tone={tone}>{label}</Badge>
}

export function jobTitle(job: JobView): string {
  return jobName(job).replace(/^the/, 'The')
}

/** Keeps a job that was just started above every page, and returns the text to announce. */
export function showStarted(job: JobView): string {
  watchJob(job)
  return `${jobTitle(job)} has started. It goes on if you close this tab.`
}

function CancelJobButton({ job }: { job: JobView }): ReactNode {
  async function cancel(): Promise<undefined> {
    await api.cancelJob(job.id)
  }
  return job.state === 'running' && !job.isCancelling && <ActionButton label="Cancel" of={jobName(job)} run={cancel} />
}

function JobCallout({ job }: { job: JobView }): ReactNode {
  const [tone] = lookOf(job)
  return (
    <li className={`callout ${tone}`}>
      <div role="status">
        <strong>{jobTitle(job)}</strong> <JobBadge job={job} />
        <p className="verbatim">{describeJob(job)}</p>
      </div>
      <CancelJobButton job={job} />
      {job.state !== 'running' && (
        <button type="button" aria-label={`Dismiss ${jobName(job)}`} onClick={() => dismissJob(job)}>
          Dismiss
        </button>
      )}
    </li>
  )
}

/** Shows the running jobs, and the result of each until it is dismissed. */
export function CurrentJobs(): ReactNode {
  const { data: jobs } = useJobs()
  const watched = parseJobIds(useStore(watchedJobs))
  useEffect(() => {
    for (const job of jobs ?? []) if (job.state === 'running') watchJob(job)
  }, [jobs])
  const shown = jobs?.filter(({ id, state }) => state === 'running' || watched.includes(id)) ?? []
  if (shown.length === 0) return null
  return (
    <ul className="stack jobs" aria-label="Current jobs">
      {shown.map((job) => (
        <JobCallout key={job.id} job={job} />
      ))}
    </ul>
  )
}
