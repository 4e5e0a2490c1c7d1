// Before a promotion, the standby fetches the segments that it lacks from the follower whose log is longest.

import { createReadStream, createWriteStream } from 'node:fs'
import { rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import * as Type from 'typebox'
import type { MemberClient } from '#client/apis/member'
import { UserError } from '#runtime/errors'
import { requireValid } from '#runtime/formats/schema'
import type { Server } from '#runtime/http/server'
import { renameDurably } from '#runtime/system/atomic-write'
import { LogFiles, LogFilesQuery } from '#types/streaming'
import {
  isHistoryName,
  listHistories,
  listSegments,
  parseSegmentName,
  SEGMENT_BYTES,
  segmentName,
  segmentsFrom,
} from './segments.ts'

async function findFile(folder: string, name: string): Promise<string> {
  if ((await listHistories(folder)).includes(name)) return join(folder, name)
  const segment = (await listSegments(folder)).find((one) => segmentName(one) === name)
  if (segment) return segment.path
  throw new UserError({ code: 'NOT_FOUND', status: 404, message: 'The log has no such file.' })
}

export function addLogFileRoutes(app: Server, folder: () => string): void {
  const config = { access: ['import', 'follower'] }
  app.get(
    '/v1/stream/files',
    { config, schema: { querystring: LogFilesQuery } },
    async ({ query }): Promise<LogFiles> => {
      const segments = await segmentsFrom(folder(), query.from)
      return { names: [...(await listHistories(folder())), ...segments.map(segmentName)] }
    },
  )
  const params = Type.Object({ name: Type.String() })
  app.get('/v1/stream/files/:name', { config, schema: { params } }, async (request, reply) =>
    reply.type('application/octet-stream').send(createReadStream(await findFile(folder(), request.params.name))),
  )
}

/**
 * Puts another follower's files into a standby's log folder, from the segment that holds `from`. The other's log must
 * be longer and of the same epoch. Each of its segments then holds all that the standby's own does.
 */
export async function fetchLogFiles(
  other: MemberClient,
  from: number,
  into: string,
  signal: AbortSignal,
): Promise<void> {
  const { names } = requireValid(LogFiles, await other.logFiles(from), "The follower's answer")
  const temporary = join(into, 'fetched.tmp')
  try {
    for (const name of names) {
      if (!isHistoryName(name) && !parseSegmentName(name))
        throw new Error(`${JSON.stringify(name)} is no file of a log`)
      await pipeline(await other.logFile(name), createWriteStream(temporary, { mode: 0o600, flush: true }), { signal })
      if (!isHistoryName(name) && (await stat(temporary)).size !== SEGMENT_BYTES)
        throw new Error(`${name} is not whole`)
      await renameDurably(temporary, join(into, name))
    }
  } finally {
    await rm(temporary, { force: true })
  }
}
