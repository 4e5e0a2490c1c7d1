import { json } from 'node:stream/consumers'
import { readPkcs12 } from './read.ts'

export interface Pkcs12Job {
  /** The file, in Base64. */
  file: string
  password: string
}

/** The hidden command "read-pkcs12" takes a job as JSON on standard input, and prints the result as JSON. */
export async function runPkcs12Job(): Promise<void> {
  const { file, password } = (await json(process.stdin)) as Pkcs12Job
  process.stdout.write(JSON.stringify(readPkcs12(Buffer.from(file, 'base64'), password)))
}
