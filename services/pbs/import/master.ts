import { MasterClient } from '#client/apis/master'
import { withClient } from '#client/transport/connection'
import type { ImportSettings } from '#types/backup'

/** Calls the master with this standby's own certificate. */
export function callMaster<T>(settings: ImportSettings, work: (master: MasterClient) => Promise<T>): Promise<T> {
  const credential = { certFile: settings['cert-file'], keyFile: settings['key-file'] }
  return withClient(new MasterClient(settings['master-url'], { ca: { file: settings['ca-file'] }, credential }), work)
}
