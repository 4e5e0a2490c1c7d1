import { useEffect, useState } from 'react'
import { isUnreachable } from '#client/transport/refusals'
import { SECOND, sleep } from '#runtime/time'
import { api } from './api.ts'
import { refreshLive } from './queries.ts'

/** The pause after each change keeps a busy cluster from making the page reload its data without a break. */
const PAUSE_MS = 400

async function follow(signal: AbortSignal, setConnected: (isConnected: boolean) => void): Promise<void> {
  let cursor: number | undefined
  while (!signal.aborted) {
    try {
      const changes = await api.changes(cursor, signal)
      const hasChanges = cursor === undefined || changes.items.length > 0
      cursor = changes.cursor
      setConnected(true)
      if (hasChanges) await Promise.all([refreshLive(), sleep(PAUSE_MS, signal)])
    } catch (error) {
      if (!signal.aborted) setConnected(!isUnreachable(error))
      cursor = undefined
      await sleep(2 * SECOND, signal)
    }
  }
}

/** Follows the change feed, and returns whether the master answers. A hidden tab closes its connection. */
export function useFeed(): boolean {
  const [isConnected, setConnected] = useState(true)
  useEffect(() => {
    let following = new AbortController()
    function restart(): void {
      following.abort()
      following = new AbortController()
      if (!document.hidden) follow(following.signal, setConnected)
    }
    restart()
    document.addEventListener('visibilitychange', restart)
    return () => {
      document.removeEventListener('visibilitychange', restart)
      following.abort()
    }
  }, [])
  return isConnected
}
