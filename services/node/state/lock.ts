import { takeProcessLock } from '#runtime/storage/process-lock'
import type { NodeLayout } from './layout.ts'

/** Keeps a second agent out of the node's folder. Returns the function that releases the lock. */
export function lockNode(layout: NodeLayout): () => void {
  return takeProcessLock(layout.path('agent.lock'), 'An agent')
}
