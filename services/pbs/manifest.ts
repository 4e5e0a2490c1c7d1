import { lstat, readdir, readlink } from 'node:fs/promises'
import { hashFile } from '#runtime/files'
import { sha256 } from '#runtime/secrets'

export interface Manifest {
  /** One line for each file, folder and link: `f MODE SHA256 PATH`, `d MODE - PATH` or `l - TARGET PATH`. */
  text: string
  digest: string
  files: number
  bytes: number
}

const SLASH = Buffer.from('/')

/** Names are bytes, and need not be text in any encoding. */
function percentEncode(name: Buffer): string {
  const encode = (byte: string): string => `%${byte.charCodeAt(0).toString(16).padStart(2, '0')}`
  return name.toString('latin1').replace(/[^!-$&-~]/g, encode)
}

/** Describes all that a transfer must carry. Sockets, pipes and devices are left out, here and by the transfer. */
export async function buildManifest(directory: string): Promise<Manifest> {
  const root = Buffer.from(directory)
  const lines: string[] = []
  const totals = { files: 0, bytes: 0 }

  async function visit(folder: Buffer): Promise<void> {
    const names = await readdir(folder, { encoding: 'buffer' })
    for (const name of names.sort(Buffer.compare)) {
      const path = Buffer.concat([folder, SLASH, name])
      const shown = percentEncode(path.subarray(root.length + 1))
      const entry = await lstat(path)
      // Not the set-id bits, which the system drops when a file changes its owner.
      const mode = (entry.mode & 0o777).toString(8)
      if (entry.isSymbolicLink()) {
        lines.push(`l - ${percentEncode(await readlink(path, { encoding: 'buffer' }))} ${shown}\n`)
      } else if (entry.isDirectory()) {
        lines.push(`d ${mode} - ${shown}\n`)
        await visit(path)
      } else if (entry.isFile()) {
        lines.push(`f ${mode} ${await hashFile(path)} ${shown}\n`)
        totals.files += 1
        totals.bytes += entry.size
      }
    }
  }

  await visit(root)
  const text = lines.join('')
  return { text, digest: sha256(text), ...totals }
}
