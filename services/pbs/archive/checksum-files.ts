import { basename } from 'node:path'
import { writeAtomically } from '#runtime/system/atomic-write'
import { hashFile, readIfExists, unlessMissing } from '#runtime/system/files'
import { checksumLine } from '../files/manifest.ts'

// The archive's own files have a checksum beside them, which `sha256sum --check` reads.

async function checksumTextOf(file: string, finalPath: string): Promise<string> {
  return `${checksumLine(await hashFile(file), basename(finalPath))}\n`
}

/** Writes the checksum of a file beside `finalPath`, which is where the file will lie once it is renamed. */
export async function writeChecksumFile(file: string, finalPath = file): Promise<void> {
  await writeAtomically(`${finalPath}.sha256`, await checksumTextOf(file, finalPath))
}

/** Returns the SHA-256 that was recorded for a file, without reading the file itself. */
export async function recordedChecksumOf(file: string): Promise<string | undefined> {
  return /^[0-9a-f]{64}/.exec((await readIfExists(`${file}.sha256`)) ?? '')?.[0]
}

export async function matchesChecksumFile(file: string): Promise<boolean> {
  const found = await unlessMissing(checksumTextOf(file, file))
  return found !== undefined && found === (await readIfExists(`${file}.sha256`))
}
