import type { UseQueryResult } from '@tanstack/react-query'
import type { JobView } from '#types/job'
import { api } from './api.ts'
import { useLive } from './queries.ts'
import { persistentStore } from './store.ts'

/** This store holds the ids of the jobs that were started or seen running here, until their results are dismissed. */
export const watchedJobs = persistentStore('watched-jobs')

const MAX_WATCHED = 20

export function parseJobIds(stored: string | null): string[] {
  return stored ? stored.split(' ') : []
}

export function watchJob({ id }: JobView): void {
  const ids = parseJobIds(watchedJobs.get())
  if (!ids.includes(id)) watchedJobs.set([...ids, id].slice(-MAX_WATCHED).join(' '))
}

export function dismissJob({ id }: JobView): void {
  const others = parseJobIds(watchedJobs.get()).filter((other) => other !== id)
  watchedJobs.set(others.join(' ') || null)
}

/** The query polls while a job runs, because progress is not in the change feed. */
export function useJobs(): UseQueryResult<JobView[]> {
  return useLive(
    ['jobs'],
    () => api.jobs(),
    (jobs) => jobs.some(({ state }) => state === 'running'),
  )
}
