import { createReadStream } from 'node:fs'
import { buffer } from 'node:stream/consumers'
import { describeError, UserError } from '../errors.ts'

/** Reads a file that a person named. It stops at the limit, so a wrong path such as a device fails at once. */
export async function readUserFile(path: string, maxBytes: number): Promise<Buffer> {
  let bytes: Buffer
  try {
    bytes = await buffer(createReadStream(path, { end: maxBytes }))
  } catch (cause) {
    throw new UserError({
      code: 'FILE_UNREADABLE',
      message: `The file ${path} cannot be read (${describeError(cause)}).`,
      remedy: 'Check its path and its permissions.',
      cause,
    })
  }
  if (bytes.length > maxBytes) {
    throw new UserError({
      code: 'FILE_TOO_LARGE',
      message: `The file ${path} is larger than the limit of ${maxBytes} bytes.`,
      remedy: 'Check that it is the file you meant.',
    })
  }
  return bytes
}
