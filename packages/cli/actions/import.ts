import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { stat } from 'node:fs/promises'
import type { Readable } from 'node:stream'
import { keepsBackups } from '#client/workflows/backup-choice'
import { takeBackup } from '#client/workflows/take-backup'
import { pollUntilDone } from '#client/workflows/waiting'
import { describeError, UserError } from '#runtime/errors'
import { formatBytes } from '#runtime/formats/units'
import { randomToken } from '#runtime/secrets'
import { outputStream } from '#runtime/system/programs'
import { packTar } from '#services/pbs/transfer/tar'
import { type DumpImport, PART_BYTES } from '#types/dump-import'
import { note, progress } from '../terminal/output.ts'
import { requireConfirmation } from '../terminal/prompt.ts'
import type { CommandContext } from './context.ts'

function unreadable(path: string, cause: unknown): UserError {
  const message = `${path} cannot be read: ${describeError(cause)}. Nothing was changed.`
  return new UserError({ code: 'FILE_UNREADABLE', message, remedy: 'Name a dump, or the folder of one.', cause })
}

/** A folder is sent as a tar archive. */
function read(path: string, isFolder: boolean): Readable {
  return isFolder ? outputStream((sink) => packTar(path, sink, new AbortController().signal)) : createReadStream(path)
}

/** Yields at least one part, which may be empty. */
async function* partsOf(path: string, isFolder: boolean): AsyncGenerator<Buffer> {
  let chunks: Buffer[] = []
  let length = 0
  try {
    for await (const chunk of read(path, isFolder)) {
      if (length + chunk.length > PART_BYTES) {
        yield Buffer.concat(chunks)
        chunks = []
        length = 0
      }
      chunks.push(chunk)
      length += chunk.length
    }
  } catch (cause) {
    throw unreadable(path, cause)
  }
  yield Buffer.concat(chunks)
}

/** Returns the SHA-256 of what was sent. */
async function upload(
  { master }: CommandContext,
  title: string,
  id: string,
  parts: AsyncIterable<Buffer>,
): Promise<string> {
  const hash = createHash('sha256')
  let offset = 0
  for await (const part of parts) {
    await master.uploadDumpPart(title, { id, offset, data: part.toString('base64') })
    hash.update(part)
    offset += part.length
    progress(`Uploaded ${formatBytes(offset)}.`)
  }
  return hash.digest('hex')
}

async function waitForLoad(
  { master, waitOptions }: CommandContext,
  title: string,
  started: DumpImport,
): Promise<DumpImport> {
  let status = started
  await pollUntilDone(async () => {
    status = await master.dumpImport(title)
    return status.id === started.id && status.state === 'loading' ? { reason: status.message } : undefined
  }, waitOptions)
  if (status.id === started.id && status.state === 'done') return status
  if (status.id === started.id) throw new UserError({ code: 'IMPORT_FAILED', message: status.message })
  const message =
    'The service was restarted or moved during the import. It has either all its old data, or all the new.'
  throw new UserError({
    code: 'IMPORT_FAILED',
    message,
    remedy: 'Look at the data, and import the dump again if need be.',
  })
}

export async function importDumpCommand(context: CommandContext, title: string, path: string): Promise<void> {
  const { master, waitOptions, show } = context
  const found = await stat(path).catch((cause) => Promise.reject(unreadable(path, cause)))
  const service = await master.service(title)
  const warning = `This puts the data of ${path} in the place of that in ${JSON.stringify(title)}, and disconnects its clients.`
  await requireConfirmation(context.flags, warning, 'Nothing was imported.')
  const id = randomToken(16)
  const sha256 = await upload(context, title, id, partsOf(path, found.isDirectory()))
  const [backup] = keepsBackups(service) ? await takeBackup(master, title, waitOptions) : []
  const { warnings } = await waitForLoad(context, title, await master.startDumpImport(title, { id, sha256 }))
  for (const text of warnings) note(`Warning: ${text}`)
  const before = backup ? ` Backup ${backup.id} has what was there before.` : ''
  // A standby that is fed with dumps would otherwise lack the data until the next scheduled one.
  if (backup && !service.groups[0]?.replication) await takeBackup(master, title, waitOptions)
  show({ backup: backup?.id ?? null, warnings }, `${path} is imported into ${title}.${before}`)
}
