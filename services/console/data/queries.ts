import { QueryClient, type UseQueryResult, useQuery } from '@tanstack/react-query'
import { SECOND } from '#runtime/time'
import type { Me } from '#types/identity'
import { api, sessionKey } from './api.ts'

const LIVE = 'live'

/** Queries run even when the browser is offline, since it still reaches a master on its own machine. */
const networkMode = 'always'

export const queries = new QueryClient({
  defaultOptions: { queries: { retry: false, networkMode }, mutations: { networkMode, gcTime: 0 } },
})

// The cache is cleared when the session changes, so that one user's data never shows to the next user.
let lastKey = sessionKey.get()
sessionKey.subscribe(() => {
  if (sessionKey.get() !== lastKey) queries.clear()
  lastKey = sessionKey.get()
})

/**
 * Runs a query again after every change. The timer catches what only time brings about, such as a computer's silence.
 * It runs each second while `isBusy` holds for the data.
 */
export function useLive<Data>(
  key: unknown[],
  read: () => Promise<Data>,
  isBusy?: (data: Data) => boolean,
): UseQueryResult<Data> {
  return useQuery({
    queryKey: [LIVE, ...key],
    queryFn: read,
    refetchInterval: ({ state: { data } }) => (data !== undefined && isBusy?.(data) ? SECOND : 10 * SECOND),
  })
}

/** Works like `useLive`, but keeps the previous page of rows on screen while the next page is fetched. */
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
