import { basename } from 'node:path'
import { hashFile, readIfExists, unlessMissing, writeAtomically } from '#runtime/system/files'
import { checksumLine } from '../manifest.ts'

// The archive's own files have a checksum beside them, which `sha256sum --check` reads.

async function sealOf(file: string, name: string): Promise<string> {
  return `${checksumLine(await hashFile(file), basename(name))}\n`
}

/** `name` is where the file will lie. */
export async function seal(file: string, name = file): Promise<void> {
  await writeAtomically(`${name}.sha256`, await sealOf(file, name))
}

export async function isIntact(file: string): Promise<boolean> {
  const found = await unlessMissing(sealOf(file, file))
  return found !== undefined && found === (await readIfExists(`${file}.sha256`))
}
