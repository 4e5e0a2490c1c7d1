import { UserError } from '../errors.ts'
import { type WriteOptions, writeAtomically } from '../system/atomic-write.ts'
import { readIfExists } from '../system/files.ts'

export function refuseNewerFormat(path: string, found: number, supported: number): void {
  if (found <= supported) return
  throw new UserError({
    code: 'FORMAT_TOO_NEW',
    message: `${path} has format ${found}, and this slapstack reads up to ${supported}. Nothing was changed.`,
    remedy: 'Upgrade slapstack.',
  })
}

/** A JSON file that slapstack alone writes, and that carries its format version. */
export class StateFile<T extends object> {
  constructor(
    readonly path: string,
    private readonly format: number,
  ) {}

  async read(): Promise<T | undefined> {
    const text = await readIfExists(this.path)
    if (text === undefined) return undefined
    const { format, ...state } = this.parse(text)
    refuseNewerFormat(this.path, format, this.format)
    return state as T
  }

  write(state: T, options?: WriteOptions): Promise<void> {
    return writeAtomically(this.path, `${JSON.stringify({ format: this.format, ...state })}\n`, options)
  }

  private parse(text: string): { format: number } {
    try {
      const stored = JSON.parse(text)
      if (Number.isInteger(stored.format)) return stored
      throw new Error('no format version')
    } catch (cause) {
      throw new UserError({
        code: 'STATE_DAMAGED',
        message: `${this.path} is damaged, or was not written by slapstack. Nothing was changed.`,
        remedy: 'Restore it from a backup.',
        cause,
      })
    }
  }
}
