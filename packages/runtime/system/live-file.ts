import { readFileSync, statSync } from 'node:fs'
import { decodeText } from '../formats/text.ts'

/**
 * Returns a reader that parses the file again whenever it has been replaced. A service that reads its settings this
 * way has applied a change as soon as the file is written, with no restart and no signal.
 */
export function liveFile<T>(path: string, parse: (text: string) => T): () => T {
  let cached: { version: string; value: T } | undefined
  return () => {
    const { ino, ctimeNs, size } = statSync(path, { bigint: true })
    const version = `${ino}:${ctimeNs}:${size}`
    if (cached?.version !== version) cached = { version, value: parse(decodeText(readFileSync(path), path)) }
    return cached.value
  }
}
