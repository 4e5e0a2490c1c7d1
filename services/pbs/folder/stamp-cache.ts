import { errorCode } from '#runtime/errors'
import { StateFile } from '#runtime/storage/state-file'
import { hiddenSiblingOf } from '../files/paths.ts'

const FORMAT = 1

interface StoredStamps {
  copies: [string, string][]
  databases: [string, string | null][]
}

/**
 * Remembers which files the last export or import of a folder copied. Without the cache, the next one copies every
 * file.
 */
export class StampCache {
  /** For each path, the stamp that the file had before it was copied, and the stamp of its copy. */
  copies = new Map<string, string>()
  /** The paths of the SQLite databases, each with its damage if it has any. */
  databases = new Map<string, string | null>()

  private constructor(private readonly file: StateFile<StoredStamps>) {}

  static async open(backup: string): Promise<StampCache> {
    const cache = new StampCache(new StateFile(hiddenSiblingOf(backup, 'stamps'), FORMAT))
    try {
      const stored = await cache.file.read()
      cache.copies = new Map(stored?.copies)
      cache.databases = new Map(stored?.databases)
    } catch (error) {
      if (errorCode(error) !== 'STATE_DAMAGED') throw error
    }
    return cache
  }

  save(): Promise<void> {
    return this.file.write({ copies: [...this.copies], databases: [...this.databases] })
  }
}
