import { rm } from 'node:fs/promises'
import { type Loop, startLoop } from '#runtime/async/loop'
import { readIfExists } from '#runtime/system/files'
import { DAY, SECOND } from '#runtime/time'
import type { ExportSettings } from '#types/backup'
import type { MemberContext } from '../member/context.ts'
import { callPeer, standbysIn } from '../member/peers.ts'
import type { DatabaseHome } from '../streaming/database-home.ts'

/**
 * Lets the active instance restart for new settings once its standbys have. software/stack/database/settings.sh waits
 * for that, but only for a minute.
 */
export function restartStandbysFirst({ settings, log }: MemberContext<ExportSettings>, server: DatabaseHome): Loop {
  return startLoop({ task: 'ask the standbys for their settings', log, maxRetryMs: SECOND }, async () => {
    if (!settings().replication) return DAY
    const waiting = server.path('settings', 'waiting')
    if ((await readIfExists(waiting)) === undefined) return SECOND
    const wanted = await server.digestOfSettings('waiting')
    const digests = await Promise.all(
      standbysIn(settings()).map((standby) => callPeer(settings(), standby, (client) => client.appliedSettings())),
    )
    if (digests.every((digest) => digest === wanted)) await rm(waiting, { force: true })
    return SECOND / 2
  })
}
