import { type UseQueryResult, useQuery } from '@tanstack/react-query'
import { errorCode } from '#runtime/errors'
import type { ReleaseView } from '#types/release'
import { api } from '../data/api.ts'

/** These options keep a query from being refetched, which would rebuild a form while the user fills it in. */
export const READ_ONCE = { staleTime: Number.POSITIVE_INFINITY, gcTime: 0 }

/** Returns an empty description for a release that is no longer supplied, since a service can outlive the supply. */
async function readRelease(release: string): Promise<ReleaseView> {
  try {
    return await api.release(release)
  } catch (error) {
    if (errorCode(error) !== 'NO_RELEASE') throw error
    return { release, computers: 0, types: [], documents: {}, hosts: [] }
  }
}

export function useRelease(release: string): UseQueryResult<ReleaseView> {
  return useQuery({ queryKey: ['release', release], queryFn: () => readRelease(release), ...READ_ONCE })
}

export function useAllReleases(): UseQueryResult<ReleaseView[]> {
  const queryFn = async (): Promise<ReleaseView[]> =>
    Promise.all((await api.releases()).map(({ release }) => readRelease(release)))
  return useQuery({ queryKey: ['all releases'], queryFn, ...READ_ONCE })
}
