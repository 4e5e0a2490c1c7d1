/** Wakes one waiter. A notification that comes while nobody waits is kept for the next wait, so none is lost. */
export class Wakeup {
  private isNotified = false
  private wake: (() => void) | undefined

  notify(): void {
    this.isNotified = true
    this.wake?.()
  }

  async wait(ms: number, signal?: AbortSignal): Promise<void> {
    if (!this.isNotified && !signal?.aborted) {
      const end = (): void => this.wake?.()
      const timer = setTimeout(end, ms)
      signal?.addEventListener('abort', end)
      await new Promise<void>((resolve) => {
        this.wake = resolve
      })
      clearTimeout(timer)
      signal?.removeEventListener('abort', end)
    }
    this.isNotified = false
    this.wake = undefined
  }
}
