import { X } from 'lucide-react'
import type { ReactNode } from 'react'
import { SECOND } from '#runtime/time'
import { useStore, ValueStore } from '../data/store.ts'

const notice = new ValueStore<{ tone: 'ok' | 'error'; text: string } | undefined>(undefined)

/** Shows a notice. A success disappears after some seconds, and an error stays until it is dismissed. */
export function announce(tone: 'ok' | 'error', text: string): void {
  const shown = { tone, text }
  notice.set(shown)
  if (tone === 'ok') setTimeout(() => notice.get() === shown && notice.set(undefined), 6 * SECOND)
}

export function Notices(): ReactNode {
  const shown = useStore(notice)
  return (
    <div role="status" className="notices">
      {shown && (
        <div className={`callout ${shown.tone}`}>
          <p className="verbatim">{shown.text}</p>
          <button type="button" className="quiet icon" aria-label="Dismiss" onClick={() => notice.set(undefined)}>
            <X />
          </button>
        </div>
      )}
    </div>
  )
}
