import { createReadStream } from 'node:fs'
import { appendFile } from 'node:fs/promises'
import { text as readText } from 'node:stream/consumers'
import { unlessMissing } from '#runtime/system/files'
import { MAX_WARNING_LENGTH, MAX_WARNINGS } from '#types/backup'
import { withoutControlCharacters } from '#types/common'

const MAX_FILE_BYTES = 1024 * 1024

/** Names the file to which an exporter or an importer appends its warnings, one a line. */
export const WARNINGS_VARIABLE = 'SLAPSTACK_WARNINGS'

/** Tells the service's owner of something that this backup does not keep. A run by hand prints it instead. */
export async function addWarning(text: string): Promise<void> {
  const line = `${text.replaceAll('\n', ' ')}\n`
  const file = process.env[WARNINGS_VARIABLE]
  if (file) await appendFile(file, line)
  else process.stderr.write(line)
}

function shortened(line: string): string {
  if (line.length <= MAX_WARNING_LENGTH) return line
  // The middle is cut, since the end of a warning says what to do.
  const half = MAX_WARNING_LENGTH / 2 - 3
  return `${line.slice(0, half)} ... ${line.slice(-half)}`.toWellFormed()
}

/** Drops repeated warnings, and shortens the rest to the limits of a version's description. */
export function limitWarnings(lines: readonly string[]): string[] {
  const cleaned = lines.map((line) => shortened(withoutControlCharacters(line).trim()))
  const warnings = [...new Set(cleaned)].filter(Boolean)
  if (warnings.length <= MAX_WARNINGS) return warnings
  const shown = warnings.slice(0, MAX_WARNINGS - 1)
  return [...shown, `There are ${warnings.length - shown.length} more warnings. They show once these are mended.`]
}

export async function readWarnings(file: string): Promise<string[]> {
  const text = await unlessMissing(readText(createReadStream(file, { end: MAX_FILE_BYTES })))
  return limitWarnings(text?.split('\n') ?? [])
}
