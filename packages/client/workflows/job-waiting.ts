import { describeError, UserError } from '#runtime/errors'
import { SECOND } from '#runtime/time'
import type { JobView } from '#types/job'
import type { UserApi } from '../apis/user-api.ts'
import { isUnreachable } from '../transport/refusals.ts'
import { describeJob, errorOfJob } from './job-results.ts'
import { pollUntilDone, type WaitOptions } from './waiting.ts'

export function jobGoesOn(id: string): string {
  return `The job goes on: "slapstack job wait ${id}" follows it, and "slapstack job cancel ${id}" ends it.`
}

/**
 * Returns a job once it has ended in any way. The time-out is for each stretch in which the job waits or the master
 * does not answer, so that copying a large backup is not cut short.
 */
export async function waitUntilEnded(master: UserApi, id: string, waitOptions: WaitOptions): Promise<JobView> {
  const { timeoutMs } = waitOptions
  let job: JobView | undefined
  let workedAt = performance.now()

  async function refresh(): Promise<string> {
    try {
      job = await master.job(id)
      if (!job.isWaiting) workedAt = performance.now()
      return describeJob(job)
    } catch (error) {
      if (isUnreachable(error)) return describeError(error)
      throw error
    }
  }

  await pollUntilDone(
    async () => {
      const reason = await refresh()
      if (job && job.state !== 'running') return undefined
      if (performance.now() - workedAt < timeoutMs) return { reason }
      const message = `Not ready after ${timeoutMs / SECOND} s. ${reason}`
      throw new UserError({ code: 'NOT_READY', message, remedy: jobGoesOn(id) })
    },
    { ...waitOptions, timeoutMs: Number.POSITIVE_INFINITY },
  )
  return job ?? master.job(id)
}

/** Returns a job once it is done, and throws its failure. */
export async function waitForJob(master: UserApi, id: string, waitOptions: WaitOptions): Promise<JobView> {
  const job = await waitUntilEnded(master, id, waitOptions)
  const error = errorOfJob(job)
  if (error) throw error
  return job
}
