import { MasterClient } from '#client/apis/master'
import { withClient } from '#client/transport/connection'
import type { MemberSettings } from '#types/backup'

/** Calls the master with this member's own certificate. */
export function callMaster<T>(settings: MemberSettings, work: (master: MasterClient) => Promise<T>): Promise<T> {
  const credential = { certFile: settings['cert-file'], keyFile: settings['key-file'] }
  return withClient(new MasterClient(settings['master-url'], { ca: { file: settings['ca-file'] }, credential }), work)
}
