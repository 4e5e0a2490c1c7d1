import type { IncomingMessage } from 'node:http'
import { join } from 'node:path'
import type { Duplex } from 'node:stream'
import { builtinDirectory } from '#runtime/installation'
import type { Logger } from '#runtime/log'
import { isRoot } from '#runtime/system/privileges'
import { type RunOptions, runOrFail } from '#runtime/system/programs'
import { MINUTE } from '#runtime/time'
import type { RunLimits } from '../limits.ts'
import { RSYNC_PATH } from './rsync-options.ts'

/** Serves a folder over rsync, and resolves once the peer has pulled it or was cut off. */
export type ServeFolder = (directory: string, cutOff?: AbortSignal, exclusionsFile?: string) => Promise<void>

export interface DaemonOptions {
  /** Calls `serve` with the folder of this version, or throws if the peer may not have it. */
  withVersion(id: number, serve: ServeFolder): Promise<void>
  limits(): RunLimits
}

export async function warnOfOldRsync(log: Logger): Promise<void> {
  const text = await runOrFail('rsync', ['rsync', '--version'], { capture: true, timeoutMs: MINUTE })
  const [, version = ''] = /version v?([\d.]+)/.exec(text) ?? []
  if (version.localeCompare('3.5', 'en', { numeric: true }) >= 0) return
  log.warn(`With rsync ${version}, a member of this tree could read outside a backup. Upgrade to 3.5.0 or later.`)
}

/** The daemon writes no file, so it works on a full disk. */
async function runDaemon(exclusionsFile: string | undefined, options: RunOptions): Promise<void> {
  const config = join(builtinDirectory, 'stack', 'resilient', 'rsyncd.conf')
  // As root, rsync would otherwise become "nobody".
  const identity = isRoot() ? ['--dparam=uid=0', '--dparam=gid=0'] : []
  const exclusions = exclusionsFile ? [`--dparam=excludefrom=${exclusionsFile}`] : []
  const daemon = ['rsync', '--server', '--daemon', `--config=${config}`, ...identity, ...exclusions, '.']
  await runOrFail('rsync', ['sh', '-c', 'exec "$@" <&3 >&3', 'sh', ...daemon], options)
}

/** Answers the HTTP Upgrade of a pull with an rsync daemon for that one peer. The other end is in pull.ts. */
export async function answerPull(
  { url }: IncomingMessage,
  socket: Duplex,
  { withVersion, limits }: DaemonOptions,
): Promise<void> {
  socket.on('error', () => socket.destroy())
  let answered = false
  try {
    if (!url?.startsWith(RSYNC_PATH)) throw new Error('there is no such route')
    await withVersion(Number(url.slice(RSYNC_PATH.length)), (directory, cutOff, exclusionsFile) => {
      answered = true
      cutOff?.addEventListener('abort', () => socket.destroy(new Error('It was cut off.')))
      socket.write('HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: rsync\r\n\r\n')
      return runDaemon(exclusionsFile, { channel: socket, cwd: directory, ...limits() })
    })
  } catch (error) {
    if (answered) socket.destroy()
    else socket.end('HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n', () => socket.destroy())
    throw error
  }
}
