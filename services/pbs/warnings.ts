import { appendFile } from 'node:fs/promises'

/** Names the file to which an exporter or an importer appends its warnings, one a line. */
export const WARNINGS_VARIABLE = 'SLAPSTACK_WARNINGS'

/** Tells the service's owner of something that this backup does not keep. A run by hand prints it instead. */
export async function warn(text: string): Promise<void> {
  const line = `${text.replaceAll('\n', ' ')}\n`
  const file = process.env[WARNINGS_VARIABLE]
  if (file) await appendFile(file, line)
  else process.stderr.write(line)
}
