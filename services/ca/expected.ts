import { readRequests, type SigningRequest } from '#pki/requests'
import { describeError, errorCode } from '#runtime/errors'
import type { Logger } from '#runtime/log'
import { liveFile } from '#runtime/system/live-file'

/** The requests in one file, or undefined if the file is missing or damaged. */
type RequestList = SigningRequest[] | undefined

/** The requests that the operator has put in files to have them signed automatically. A change counts at once. */
export class ExpectedKeys {
  private readonly readers: (() => Promise<RequestList>)[]

  constructor(files: readonly string[], log: Logger) {
    async function parse(file: string, text: string): Promise<RequestList> {
      try {
        return await readRequests(text)
      } catch (error) {
        log.warn(`No key of ${file} is expected: ${describeError(error)}`)
        return undefined
      }
    }
    this.readers = files.map((file) => liveFile(file, (text) => parse(file, text)))
  }

  async find(keyHash: string): Promise<SigningRequest | undefined> {
    const requests = (await this.lists()).flatMap((list) => list ?? [])
    return requests.find((request) => request.keyHash === keyHash)
  }

  /** Returns undefined while any file is missing or damaged, because that file may name more keys. */
  async allKeys(): Promise<string[] | undefined> {
    const lists = await this.lists()
    return lists.every((list) => list !== undefined) ? lists.flat().map(({ keyHash }) => keyHash) : undefined
  }

  private lists(): Promise<RequestList[]> {
    const lists = this.readers.map((read) => {
      try {
        return read()
      } catch (error) {
        if (errorCode(error) === 'ENOENT') return undefined
        throw error
      }
    })
    return Promise.all(lists)
  }
}
