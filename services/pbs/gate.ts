/** Lets in many readers or one writer, in their order of arrival. */
export class Gate {
  private lastWrite: Promise<unknown> = Promise.resolve()
  private readonly reads = new Set<Promise<unknown>>()

  read<T>(work: () => Promise<T>): Promise<T> {
    const result = this.lastWrite.then(work)
    const ended: Promise<unknown> = Promise.allSettled([result]).then(() => this.reads.delete(ended))
    this.reads.add(ended)
    return result
  }

  write<T>(work: () => Promise<T>): Promise<T> {
    const result = Promise.all([this.lastWrite, ...this.reads]).then(work)
    this.lastWrite = result.catch(() => undefined)
    return result
  }

  /** Resolves when all who came so far are done. */
  drained(): Promise<void> {
    return this.write(async () => undefined)
  }
}
