import { once } from 'node:events'
import { UserError } from '#runtime/errors'
import { requireValid } from '#runtime/formats/schema'
import type { MemberSettings } from '#types/backup'
import { StreamSource } from '#types/streaming'
import { callPeer } from '../member/peers.ts'

export type FollowerSettings = MemberSettings & { export: string; epoch?: string }

/** Asks the active instance about its log. An answer for another epoch than the master's is refused. */
export async function fetchSource(settings: FollowerSettings, signal: AbortSignal): Promise<StreamSource> {
  signal.throwIfAborted()
  const answered = new AbortController()
  // An abort does not end the wait for a connection, and a promotion must not wait for that.
  const aborted = once(signal, 'abort', { signal: answered.signal }).then(() => signal.throwIfAborted())
  const call = callPeer(settings, settings.export, (client) => client.streamSource(signal))
  const answer = await Promise.race([call, aborted]).finally(() => answered.abort())
  const source = requireValid(StreamSource, answer, "The export's answer")
  if (source.epoch === Number(settings.epoch)) return source
  throw new UserError({ code: 'OTHER_EPOCH', status: 409, message: `The active instance is in epoch ${source.epoch}.` })
}
