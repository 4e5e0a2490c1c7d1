import { QueryClient, type UseQueryResult, useQuery } from '@tanstack/react-query'
import { SECOND } from '#runtime/time'
import type { Me } from '#types/identity'
import { api, sessionKey } from './api.ts'

const LIVE = 'live'

/** A browser that is offline still reaches a master on its own machine. */
const networkMode = 'always'

export const queries = new QueryClient({
  defaultOptions: { queries: { retry: false, networkMode }, mutations: { networkMode, gcTime: 0 } },
})

// What one user saw must not show to the next.
let lastKey = sessionKey.get()
sessionKey.subscribe(() => {
  if (sessionKey.get() !== lastKey) queries.clear()
  lastKey = sessionKey.get()
})

/** Read again after every change. The timer catches what only time brings about, such as a computer's silence. */
export function useLive<Data>(key: unknown[], read: () => Promise<Data>): UseQueryResult<Data> {
  return useQuery({ queryKey: [LIVE, ...key], queryFn: read, refetchInterval: 10 * SECOND })
}

/** While other rows are fetched, the last ones stay. */
export function useLivePage<Data>(key: unknown[], read: () => Promise<Data>): UseQueryResult<Data> {
  return useQuery({
    queryKey: [LIVE, ...key],
    queryFn: read,
    refetchInterval: 10 * SECOND,
    placeholderData: (last) => last,
  })
}

export function refreshLive(): Promise<void> {
  return queries.invalidateQueries({ queryKey: [LIVE] })
}

export function useMe(): UseQueryResult<Me> {
  return useLive(['me'], () => api.me())
}

export function useIsAdmin(): boolean {
  return useMe().data?.role === 'admin'
}
