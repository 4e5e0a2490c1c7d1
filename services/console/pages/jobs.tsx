import type { ReactNode } from 'react'
import { describeJob } from '#client/workflows/job-results'
import { useJobs } from '../data/jobs.ts'
import { useIsAdmin } from '../data/queries.ts'
import { RelativeTime } from '../ui/badges.tsx'
import { JobBadge, jobTitle } from '../ui/jobs.tsx'
import { Loaded, PageLayout } from '../ui/page.tsx'
import { LongTable } from '../ui/table.tsx'

export function JobsPage(): ReactNode {
  const isAdmin = useIsAdmin()
  return (
    <PageLayout
      title="Jobs"
      summary="The master carries out restores, switchovers and drains, with or without this tab."
    >
      <div className="card">
        <Loaded query={useJobs()}>
          {(jobs) => (
            <LongTable
              rows={jobs}
              keyOf={({ id }) => id}
              empty="There are no jobs."
              columns={{
                Job: (job) => (
                  <>
                    <strong>{jobTitle(job)}</strong> <span className="muted">{job.id}</span>
                    <p className="muted verbatim">{describeJob(job)}</p>
                  </>
                ),
                State: (job) => <JobBadge job={job} />,
                Started: ({ startedAt }) => <RelativeTime at={startedAt} />,
                Owner: isAdmin && (({ owner }) => owner),
              }}
            />
          )}
        </Loaded>
      </div>
    </PageLayout>
  )
}
