import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { CaClient } from '#client/ca'
import { certifyExpectedKey } from '#client/expected-key'
import { keepCertified } from '#pki/renewal'
import type { Endpoint } from '#runtime/address'
import { ensureDirectory } from '#runtime/files'
import { createLogger } from '#runtime/log'
import { closeServer, listen } from '#runtime/server'
import type { RunningService } from '#runtime/service'
import { MASTER_NAME } from '#types/names'
import { createMasterApp } from './app.ts'
import { BackupRelay } from './core/backups.ts'
import { Credentials } from './core/credentials.ts'
import { Store } from './core/store.ts'
import { masterKeyFiles } from './files.ts'

export interface MasterOptions {
  dir: string
  listen: Endpoint
  advertise?: string
  caUrl: string
  caFile: string
}

export async function startMaster(options: MasterOptions): Promise<RunningService> {
  const { dir, caUrl, caFile, advertise = options.listen.host } = options
  const log = createLogger('master')
  await ensureDirectory(dir)
  const store = await Store.open(join(dir, 'master.sqlite'))

  const ca = { file: caFile }
  const server = { ...masterKeyFiles(dir, 'server'), holder: { name: MASTER_NAME, hosts: [advertise] } }
  const signer = { ...masterKeyFiles(dir, 'signer'), holder: { name: MASTER_NAME } }
  const anonymousCa = new CaClient(caUrl, { ca })
  const renewals = await Promise.all([
    certifyExpectedKey(anonymousCa, { ...server, realm: 'cas' }, log),
    certifyExpectedKey(anonymousCa, { ...signer, realm: 'cau' }, log),
  ])

  const signingCa = new CaClient(caUrl, { ca, credential: signer })
  const credentials = new Credentials(store, signingCa, await readFile(signer.keyFile, 'utf8'))
  const administrator = { ...masterKeyFiles(dir, 'admin'), holder: { name: 'admin' } }
  renewals.push(await keepCertified(administrator, (csr) => credentials.certifyAdministrator(csr), log))

  const backups = new BackupRelay(store, { ca, credential: server })
  const app = createMasterApp({ store, credentials, backups }, { ...server, caFile }, log)
  await listen(app, options.listen)

  return {
    async stop() {
      store.topics.close()
      await closeServer(app)
      await Promise.all([anonymousCa.close(), signingCa.close(), ...renewals.map((renewal) => renewal.stop())])
      await store.close()
    },
  }
}
