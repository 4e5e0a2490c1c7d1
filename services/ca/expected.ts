import { type Request, readRequests } from '#pki/requests'
import { describeError, errorCode } from '#runtime/errors'
import type { Logger } from '#runtime/log'
import { liveFile } from '#runtime/system/files'

/** The requests that the operator has named in files. A change of a file counts at once. */
export class ExpectedKeys {
  private readonly readers: (() => Request[] | undefined)[]

  constructor(files: readonly string[], log: Logger) {
    function parse(file: string, text: string): Request[] | undefined {
      try {
        return readRequests(text)
      } catch (error) {
        log.warn(`No key of ${file} is expected: ${describeError(error)}`)
        return undefined
      }
    }
    this.readers = files.map((file) => liveFile(file, (text) => parse(file, text)))
  }

  find(keyHash: string): Request | undefined {
    return this.lists()
      .flatMap((list) => list ?? [])
      .find((request) => request.keyHash === keyHash)
  }

  /** Undefined while any file is missing or damaged, since it may name more. */
  allKeys(): string[] | undefined {
    const lists = this.lists()
    return lists.every((list) => list !== undefined) ? lists.flat().map(({ keyHash }) => keyHash) : undefined
  }

  private lists(): (Request[] | undefined)[] {
    return this.readers.map((read) => {
      try {
        return read()
      } catch (error) {
        if (errorCode(error) === 'ENOENT') return undefined
        throw error
      }
    })
  }
}
