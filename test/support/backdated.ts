import { issueCertificate, loadIssuer } from '#pki/certificates'
import { createRequest, readRequest } from '#pki/requests'
import { StorageLocation } from '#runtime/storage/location'
import { DAY } from '#runtime/time'
import { CA_SCHEMA } from '#services/ca/database'

/** A certificate for `key` as the CA in `caDirectory` would have issued it some days ago. */
export async function backdated(caDirectory, key, days) {
  const db = await (await StorageLocation.of(CA_SCHEMA, { dir: caDirectory })).connect()
  const row = await db.selectFrom('issuers').selectAll().where('realm', '=', 'cas').executeTakeFirst()
  await db.destroy()
  const holder = readRequest(await createRequest(key, { name: 'old' }))
  const validity = { now: Date.now() - days * DAY, lifetimeMs: 93 * DAY }
  return (await issueCertificate(loadIssuer(row.key, row.certificate), holder, validity)).pem
}
