import { type UseQueryResult, useQuery } from '@tanstack/react-query'
import { errorCode } from '#runtime/errors'
import type { ReleaseView } from '#types/release'
import { api } from '../data/api.ts'

/** A form that is being filled in must not be rebuilt. */
export const READ_ONCE = { staleTime: Number.POSITIVE_INFINITY, gcTime: 0 }

/** A service can outlive the supply of its release. */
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
